"""A resistivity survey, inverted with pyGIMLi's forward solver as the physics.

python examples/with_pygimli.py SURVEY.dat [BOREHOLE.xzr]

A fifth of the readings is held out, to judge each result by. Needs pip install ".[pygimli]".
"""

import sys
import time
from typing import Any

import numpy as np
import pygimli as pg
from pygimli.physics import ert

import paladmm


def cell_mesh(survey: Any) -> Any:
    return pg.meshtools.createParaMesh(survey, paraDX=0.5, paraDepth=70, quality=32)


def forward_solver(survey: Any, mesh: Any) -> Any:
    solver = ert.ERTModelling()
    solver.setData(survey)
    solver.setMesh(mesh)
    solver.setRegionProperties(1, background=True)
    solver._core.setThreadCount(1)
    return solver


def neighbours(cells: Any) -> np.ndarray:
    cells.createNeighborInfos()
    sides = ((side.leftCell(), side.rightCell()) for side in cells.boundaries())
    return np.array([(left.id(), right.id()) for left, right in sides if left and right])


def with_paladmm(survey: Any, solver: Any, used: np.ndarray) -> paladmm.Inversion:
    """The readings are the logarithms of the apparent resistivities, as the errors are relative."""

    def readings(resistivity: np.ndarray) -> np.ndarray:
        return np.log(solver.response(resistivity))

    def jacobian(resistivity: np.ndarray) -> np.ndarray:
        solver.createJacobian(resistivity)
        matrix = np.array(solver.jacobian())
        return matrix / (matrix @ resistivity)[:, None]  # the response is of degree 1

    cells = solver.paraDomain
    return paladmm.invert(
        paladmm.BlackBox(readings, jacobian),
        np.log(survey["rhoa"]),
        x0=np.full(cells.cellCount(), np.median(survey["rhoa"])),
        sigma=np.array(survey["err"]),
        mask=used,
        positive=True,
        edges=neighbours(cells),
    )


def with_pygimli(survey: Any, mesh: Any, used: np.ndarray, **options: Any) -> np.ndarray:
    kept = pg.DataContainerERT(survey)
    kept.remove(~used)
    manager = ert.ERTManager(kept)
    manager.fop._core.setThreadCount(1)
    return np.array(manager.invert(mesh=mesh, **options))


if __name__ == "__main__":
    survey = ert.load(sys.argv[1])
    survey["k"] = ert.createGeometricFactors(survey)
    used = np.random.default_rng(0).permutation(survey.size()) >= survey.size() // 5
    solver = forward_solver(survey, mesh := cell_mesh(survey))
    cells, results = solver.paraDomain, {}

    def ours() -> np.ndarray:
        found = with_paladmm(survey, solver, used)
        print(f"{found.iterations} Jacobians")
        found.figure(np.array(cells.cellCenters())[:, :2]).savefig("resistivity.png")
        return found.x.numpy()

    methods = {
        "paladmm.invert": ours,
        "pyGIMLi, by default": lambda: with_pygimli(survey, mesh, used),
        "pyGIMLi, lam=0.2": lambda: with_pygimli(survey, mesh, used, lam=0.2, stopAtChi1=False),
    }
    for name, method in methods.items():
        started = time.perf_counter()
        resistivity = method()
        seconds = time.perf_counter() - started
        errors = np.array(np.log(solver.response(resistivity) / survey["rhoa"]) / survey["err"])
        results[name] = {"χ²": np.mean(errors[used] ** 2), "held out": np.mean(errors[~used] ** 2)}
        if sys.argv[2:]:
            x, z, logged = np.loadtxt(sys.argv[2]).T
            crossed = [cells.findCell(place).id() for place in zip(x, z, strict=True)]
            results[name]["borehole"] = np.mean(np.log10(resistivity[crossed] / logged) ** 2) ** 0.5
        results[name]["seconds"] = seconds
    print(f"{cells.cellCount()} cells")
    for name, row in results.items():
        print(f"{name}: " + ", ".join(f"{key} {value:.3g}" for key, value in row.items()))
