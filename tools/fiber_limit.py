"""The least MSE that any method can reach on the fiber at 5 dB: the posterior mean, by Metropolis.

A chain that starts at the truth flatters it if it mixes too slowly, and one that starts at the
model's estimate does the opposite. The limit lies between the two.
"""

import torch

import paladmm

SIGNALS, STEPS, SNR_DB = 600, 2500, 5.0

torch.manual_seed(0)
model = paladmm.load("fiber_learned")
fiber = model.physics
x, y, *_ = paladmm.SparseDataModule(fiber, snr_db=SNR_DB).batch(paladmm.Split.TEST, range(SIGNALS))


def signal(places: torch.Tensor, phases: torch.Tensor) -> torch.Tensor:
    return torch.zeros_like(x).scatter(1, places, torch.exp(1j * phases))


def energy(places: torch.Tensor, phases: torch.Tensor) -> torch.Tensor:
    misfit = torch.view_as_real(fiber(signal(places, phases)) - y).square().sum((1, 2))
    overlap = (places.sort().values.diff() == 0).any(1)
    return (misfit * 10 ** (SNR_DB / 10)).masked_fill(overlap, torch.inf)


def posterior_mean(start: torch.Tensor) -> torch.Tensor:
    places = start.abs().topk(3).indices
    phases = start.gather(1, places).angle()
    current, total = energy(places, phases), torch.zeros_like(x)
    for step in range(STEPS):
        new_places, new_phases, pulse = places.clone(), phases.clone(), step % 3
        if step % 2:
            new_phases[:, pulse] += 0.5 * torch.randn(SIGNALS)
        else:  # to anywhere, with any phase
            new_places[:, pulse] = torch.randint(30, (SIGNALS,))
            new_phases[:, pulse] = 2 * torch.pi * torch.rand(SIGNALS)
        proposed = energy(new_places, new_phases)
        taken = torch.rand(SIGNALS).log() < current - proposed
        places[taken], phases[taken] = new_places[taken], new_phases[taken]
        current = proposed.where(taken, current)
        total += signal(places, phases)
    return total / STEPS


estimate = model.solve(y).x
found = {"fiber_learned": estimate, "from its estimate": posterior_mean(estimate)}
for label, mean in (found | {"from the truth": posterior_mean(x)}).items():
    errors = (mean - x).abs().square().sum(1)
    print(f"{label}: {errors.mean():.4f} ± {1.96 * errors.std() / SIGNALS**0.5:.4f}")
