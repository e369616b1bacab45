"""A baseline and a figure for the Burgers example."""

import torch
from burgers import Burgers
from matplotlib.figure import Figure

import paladmm


def reversed_flow(context: paladmm.Context, viscosity: float = 0.02) -> paladmm.Method:
    """Mirroring u reverses the advection. A little viscosity keeps that stable."""
    flow = context.model.physics
    backwards = Burgers(viscosity, flow.duration, flow.steps)
    return paladmm.Method("Reversed flow", lambda problem, truth: [-backwards(-problem.y)])


def space_time(examples: paladmm.Examples) -> Figure:
    """How the first sample's estimate flows on to its measurement."""
    flow = examples.physics
    one_step = Burgers(flow.viscosity, flow.duration / flow.steps, steps=1)
    states = [examples.estimates["DU-PA-LADMM"][:1]]
    for _ in range(flow.steps):
        states.append(one_step(states[-1]))
    figure = Figure(layout="constrained")
    axis = figure.add_subplot(xlabel="x", ylabel="t")
    extent = (0, 2 * torch.pi, 0, flow.duration)
    picture = torch.cat(states).numpy()
    figure.colorbar(axis.imshow(picture, origin="lower", extent=extent, aspect="auto"))
    return figure
