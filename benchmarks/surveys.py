"""Simulated measurements for `invert`, each by a solver of a kind that users bring."""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
from scipy.ndimage import gaussian_filter


def _random_field(shape: tuple[int, ...], length: float, seed: int) -> np.ndarray:
    field = gaussian_filter(np.random.default_rng(seed).normal(size=shape), length)
    return field / field.std()


class Aquifer:
    """Steady flow under even recharge, with the head read in 200 wells. It counts its work."""

    def __init__(self, side: int) -> None:
        random, steps = np.random.default_rng(0), scipy.sparse.eye_array(side + 1, side)
        along, same = (
            steps - scipy.sparse.eye_array(side + 1, side, k=-1),
            scipy.sparse.eye_array(side),
        )
        both = [scipy.sparse.kron(along, same), scipy.sparse.kron(same, along)]
        self._differences = scipy.sparse.vstack(both, format="csr")
        self._means = abs(self._differences) / abs(self._differences).sum(1)[:, None]
        wells = (random.uniform(0.05, 0.95, (2, 200)) * side).astype(int)
        self._wells, self._recharge = side * wells[0] + wells[1], np.full(side**2, side**-2.0)
        self.solves = self.products = 0
        clean = self.heads(np.exp(0.5 * _random_field((side, side), side / 10, seed=1)))
        self.sigma, self.solves = 0.005 * clean.mean(), 0
        self.y = clean + self.sigma * random.normal(size=200)

    def _solved(self, conductivity: np.ndarray) -> tuple[scipy.sparse.linalg.SuperLU, np.ndarray]:
        self.solves += 1
        faces = scipy.sparse.diags_array(self._means @ conductivity.ravel())
        matrix = (self._differences.T @ faces @ self._differences).tocsc()
        factors = scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", options={"SymmetricMode": True})
        return factors, factors.solve(self._recharge)

    def heads(self, conductivity: np.ndarray) -> np.ndarray:
        return self._solved(conductivity)[1][self._wells]

    def jacobian(self, conductivity: np.ndarray) -> scipy.sparse.linalg.LinearOperator:
        factors, heads = self._solved(conductivity)
        falls = self._differences @ heads

        def times(change: np.ndarray) -> np.ndarray:
            self.products += 1
            flows = falls * (self._means @ change)
            return -factors.solve(self._differences.T @ flows)[self._wells]

        def transposed(v: np.ndarray) -> np.ndarray:
            self.products += 1
            adjoint = factors.solve(np.bincount(self._wells, v, len(heads)))
            return -self._means.T @ (falls * (self._differences @ adjoint))

        return scipy.sparse.linalg.LinearOperator((200, len(heads)), times, transposed, dtype=float)


class FewAngles:
    """Parallel X-rays through a disc with holes, simulated on a grid four times as fine."""

    def __init__(self, angles: int, span: float, seed: int, hardening: float = 0.0) -> None:
        random, fine = np.random.default_rng(seed), 256
        directions = np.radians(np.arange(angles) * span / angles + 7)
        across, down = np.meshgrid(*[np.linspace(-1, 1, fine)] * 2)
        radii = np.hypot(across, down)
        disc = (radii < 0.88) & ((_random_field((fine, fine), 12, seed) < 0.6) | (radii > 0.75))
        self.truth, self.matrix = disc.reshape(64, 4, 64, 4).mean((1, 3)), _rays(64, directions)
        clean = _rays(fine, directions) @ disc.ravel()
        clean, self.sigma = clean * (1 - hardening * clean / clean.max()), 0.01 * clean.mean()
        self.y = clean + self.sigma * random.normal(size=len(clean))


def _rays(side: int, directions: np.ndarray, detectors: int = 70) -> scipy.sparse.csr_array:
    """Each cell is shared between the two detectors that are nearest to its shadow."""
    across, down = np.meshgrid(*[(np.arange(side) + 0.5) / side - 0.5] * 2)
    shadows = np.outer(np.cos(directions), across) + np.outer(np.sin(directions), down)
    whole, share = np.divmod(64 * shadows + (detectors - 1) / 2, 1)
    places, values = np.stack([whole, whole + 1]).astype(int), np.stack([1 - share, share])
    is_seen = (places >= 0) & (places < detectors)
    _, angle, cell = is_seen.nonzero()
    entries = values[is_seen] * (64 / side) ** 2, (detectors * angle + places[is_seen], cell)
    return scipy.sparse.csr_array(entries, (detectors * len(directions), side**2))


class Refraction:
    """First arrivals along the surface, by shortest paths on a grid, so they have kinks in x."""

    _SHAPE, _REACH = (16, 60), 3

    def __init__(self, seed: int) -> None:
        rows, columns = self._SHAPE
        nodes = np.arange((rows + 1) * (columns + 1)).reshape(rows + 1, columns + 1)
        starts, ends, lengths = [], [], []
        for down in range(self._REACH + 1):
            for right in range(-self._REACH, self._REACH + 1):
                if np.gcd(down, right) == 1 and (down or right > 0):
                    own = nodes[: rows + 1 - down, max(0, -right) : columns + 1 - max(0, right)]
                    starts.append(own.ravel())
                    ends.append(own.ravel() + down * (columns + 1) + right)
                    lengths.append(self._lengths(own.ravel(), down, right))
        self._cells = scipy.sparse.vstack(lengths, "csr")
        self._ends, self._count = (np.hstack(starts), np.hstack(ends)), nodes.size
        self._shots, self._geophones = nodes[0, ::4], nodes[0, 1::2]
        depth, random = np.arange(rows)[:, None] + 0.5, np.random.default_rng(seed)
        bedrock = 5 + 1.5 * _random_field((columns,), 4, seed)
        speed = np.where(depth > bedrock, 3000, 500 + 120 * depth)
        speed = speed * np.exp(0.1 * _random_field(self._SHAPE, 1, seed))
        self.start, self.sigma = np.tile(500 + 280 * depth, columns), 3e-4
        self.y = (clean := self.times(speed)) + self.sigma * random.normal(size=len(clean))

    def _lengths(self, starts: np.ndarray, down: int, right: int) -> scipy.sparse.csr_array:
        """Returns each edge's length in each cell."""
        (rows, columns), along = self._SHAPE, (np.arange(12) + 0.5) / 12
        row, column = np.divmod(starts[:, None], columns + 1)
        row, column = (row + down * along).astype(int), (column + right * along).astype(int)
        cells = (columns * row.clip(max=rows - 1) + column.clip(max=columns - 1)).ravel()
        entries = (
            np.full(len(cells), np.hypot(down, right) / 12),
            (np.arange(len(cells)) // 12, cells),
        )
        return scipy.sparse.csr_array(entries, (len(starts), rows * columns))

    def _graph(self, values: np.ndarray) -> scipy.sparse.csr_array:
        graph = scipy.sparse.csr_array((values, self._ends), (self._count, self._count))
        return graph + graph.T

    def _paths(self, speed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        graph = self._graph(self._cells @ (1 / speed.ravel()))
        return scipy.sparse.csgraph.dijkstra(graph, indices=self._shots, return_predecessors=True)

    def times(self, speed: np.ndarray) -> np.ndarray:
        return self._paths(speed)[0][:, self._geophones].ravel()

    def jacobian(self, speed: np.ndarray) -> scipy.sparse.csr_array:
        before, numbers = self._paths(speed)[1], self._graph(np.arange(1, self._cells.shape[0] + 1))
        shot, node = np.meshgrid(np.arange(len(self._shots)), self._geophones, indexing="ij")
        shot, node, ray, used = shot.ravel(), node.ravel(), np.arange(shot.size), []
        while (is_going := before[shot, node] >= 0).any():
            shot, node, ray = shot[is_going], node[is_going], ray[is_going]
            used.append([ray, numbers[before[shot, node], node] - 1])
            node = before[shot, node]
        places = tuple(np.hstack(used))
        shape = len(self._shots) * len(self._geophones), self._cells.shape[0]
        edges = scipy.sparse.csr_array((np.ones(len(places[0])), places), shape)
        return edges @ self._cells * -(speed.ravel() ** -2.0)
