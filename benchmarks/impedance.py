"""Impedance tomography, against pyEIT."""

import importlib.util
import tempfile
from pathlib import Path

import numpy as np
import torch

import paladmm
from paladmm.models._solving import with_physics

from .measuring import HEADER, compared, ms, seconds, table


def impedance() -> None:
    model, rows = paladmm.load("impedance"), []
    tank, x = paladmm.Impedance(), 1 + torch.rand(1, 64, 64)
    if importlib.util.find_spec("pyeit") is None:
        print("\npyEIT is not installed, so its row is left out; install the bench extra.")
    else:
        from pyeit.eit import protocol
        from pyeit.eit.fem import EITForward
        from pyeit.mesh import PyEITMesh

        mesh, y = tank.mesh, 0.9 * tank(x)
        sides = mesh.nodes[mesh.triangles[:, 1:]] - mesh.nodes[mesh.triangles[:, :1]]
        anticlockwise = np.where(
            np.linalg.det(sides)[:, None] > 0, mesh.triangles, mesh.triangles[:, ::-1]
        )
        same = PyEITMesh(
            mesh.nodes, anticlockwise, el_pos=mesh.segments[1::2, 1], ref_node=len(mesh.nodes) - 1
        )
        rival = EITForward(same, protocol.create(32))
        ours, theirs = seconds(lambda: tank.gradient(x, y), rival.compute_jac, rounds=3)
        label = f"solve and gradient, against pyEIT's solve and Jacobian, {len(mesh.nodes)} nodes"
        rows.append([label, *compared(ours, theirs)])
    with tempfile.TemporaryDirectory() as folder:
        tank.write_measurement(path := Path(folder, "tank.npz"), tank(1 + 0 * x))

        def restore() -> None:
            fitted, y = model.physics.read_measurement(path)
            with_physics(model, fitted).restore(y)

        (duration,) = seconds(restore)
    rows.append(["a tank from its file", ms(duration), "", ""])
    table("Impedance tomography", HEADER, rows)
