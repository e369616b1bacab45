"""A solver in NumPy, with no autograd: the stiffness of a membrane, from how it sags.

python examples/with_scikit_fem.py [SIGNALS]      (pip install ".[examples]")
"""

import sys

import numpy as np
import scipy.sparse.linalg
import skfem
from skfem.helpers import dot, grad

import paladmm

SIDE = 10  # cells, on a square of 0.1 m


@skfem.BilinearForm
def stiffness(u: object, v: object, w: dict) -> np.ndarray:
    return w["tension"] * dot(grad(u), grad(v))


class Membrane:
    """−∇·(T∇u) = load. x is the tension T in N/m, and y the sag in m under four point loads."""

    def __init__(self) -> None:
        mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 0.1, SIDE + 1)] * 2)
        self.basis, self.free = skfem.Basis(mesh, skfem.ElementQuad1()), mesh.interior_nodes()
        self.cell = (
            skfem.BilinearForm(stiffness.form).elemental(self.basis, tension=1.0).tolocal()[0]
        )
        self.corners, self.loads = mesh.t, np.eye(len(self.free))[:, [20, 24, 56, 60]]

    def factorised(self, tension: np.ndarray) -> scipy.sparse.linalg.SuperLU:
        matrix = stiffness.assemble(self.basis, tension=tension.reshape(-1, 1))
        return scipy.sparse.linalg.splu(matrix[self.free][:, self.free].tocsc())

    def forward(self, x: np.ndarray) -> np.ndarray:
        return np.stack([self.factorised(tension).solve(self.loads)[::2] for tension in x])

    def vjp(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Jᵀv, by the adjoint state."""
        slopes = []
        for tension, pull in zip(x, v, strict=True):
            solver, sources = self.factorised(tension), np.zeros_like(self.loads)
            sources[::2] = pull
            sag, adjoint = np.zeros((2, self.basis.N, 4))
            sag[self.free], adjoint[self.free] = solver.solve(self.loads), solver.solve(sources)
            slopes.append(
                -np.einsum("icl,ij,jcl->c", adjoint[self.corners], self.cell, sag[self.corners])
            )
        return np.reshape(slopes, x.shape)


def patched(random: np.random.Generator) -> np.ndarray:
    """A membrane with one slack patch."""
    tension, (row, column) = np.full((SIDE, SIDE), 2e3), random.integers(SIDE - 3, size=2)
    tension[row : row + random.integers(2, 5), column : column + random.integers(2, 5)] /= 3
    return tension


random = np.random.default_rng(0)
signals = np.stack([patched(random) for _ in range(int(sys.argv[1]) if sys.argv[1:] else 320)])
run = paladmm.fit(Membrane(), signals, snr_db=40, overrides=sys.argv[2:])
