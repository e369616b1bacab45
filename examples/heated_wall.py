"""The heat flux into a real steel wall, from a thermocouple inside it.

python examples/heated_wall.py wall.csv

The table has the time, the temperature, a sensor's flux, and the air's temperature.
The solver's constants are first taken as exact, and then as unknowns with a (mean, deviation).
"""

import sys
from typing import Any

import numpy as np
import scipy.linalg
import scipy.signal

import paladmm

THICKNESS, CELLS, KNOTS = 0.01, 20, 200
# Heat capacity in J/(m³ K), conductivity in W/(m K), the back's loss in W/(m² K), and depth in m.
CONSTANTS = {"capacity": 7850 * 490.0, "conductivity": 13.5, "loss": 13.5, "depth": 0.00445}
DOUBTS = {"capacity": 0.05, "conductivity": 0.1, "loss": 0.3, "depth": 0.1}  # guesses, as shares


class Wall:
    def __init__(self, times: np.ndarray, air: np.ndarray, first: float) -> None:
        self.times, self.first = times, first
        self.steps = np.linspace(0, times[-1], len(times))
        self.knots = np.linspace(0, times[-1], KNOTS)
        self.air = np.interp(self.steps, times, air) - first

    def readings(self, x: dict[str, Any]) -> np.ndarray:
        return self.first + self._rise(CONSTANTS | x, x["flux"], self.air)

    def jacobian(self, x: dict[str, Any]) -> dict[str, np.ndarray]:
        """The flux acts linearly. Each constant costs one more solve."""
        rises = [self._rise(CONSTANTS | x, knot, 0 * self.air) for knot in np.eye(KNOTS)]
        columns, here = {"flux": np.transpose(rises)}, self.readings(x)
        for name in x.keys() - {"flux"}:
            columns[name] = (self.readings(x | {name: 1.000001 * x[name]}) - here) / (
                1e-6 * x[name]
            )
        return columns

    def _rise(self, x: dict[str, Any], flux: np.ndarray, air: np.ndarray) -> np.ndarray:
        """Each of the wall's modes decays by itself, and is driven from both faces."""
        width, shares = THICKNESS / CELLS, np.r_[0.5, np.ones(CELLS - 1), 0.5]
        differences = np.diff(np.eye(CELLS + 1), axis=0)
        stiffness = x["conductivity"] / width * differences.T @ differences
        stiffness[-1, -1] += x["loss"]
        rates, modes = scipy.linalg.eigh(stiffness, np.diag(x["capacity"] * width * shares))
        inflow = np.interp(self.steps - self.steps[1] / 2, self.knots, flux)
        rise = np.zeros(len(self.steps))
        for rate, mode in zip(rates, modes.T, strict=True):
            kept, seen = (
                np.exp(-rate * self.steps[1]),
                np.interp(x["depth"] / width, range(CELLS + 1), mode),
            )
            source = mode[0] * inflow + mode[-1] * x["loss"] * air
            rise[1:] += seen * scipy.signal.lfilter([(1 - kept) / rate], [1, -kept], source[1:])
        return np.interp(self.times, self.steps, rise)


if __name__ == "__main__":
    times, inside, sensed, air = np.loadtxt(
        sys.argv[1], delimiter=",", skiprows=1, usecols=range(4)
    ).T
    wall, start = Wall(times, air, inside[0]), {"flux": np.zeros(KNOTS)}
    box, measured = (
        paladmm.BlackBox(wall.readings, wall.jacobian),
        np.interp(wall.knots, times, sensed),
    )
    doubts = {name: (value, DOUBTS[name] * value) for name, value in CONSTANTS.items()}
    results = {
        "Exact constants": paladmm.invert(box, inside, start),
        "Doubted constants": paladmm.invert(box, inside, start | CONSTANTS, prior=doubts),
    }
    for name, found in results.items():
        lower, upper = (end["flux"].numpy() for end in found.interval(0.9))
        apart = np.abs(found.x["flux"].numpy() - measured).mean()
        print(
            f"{name}: {apart:.0f} W/m² from the sensor; "
            f"the 90% interval is {np.mean(upper - lower):.0f} W/m² wide, and holds "
            f"{np.mean((lower <= measured) & (measured <= upper)):.0%} of it"
        )
