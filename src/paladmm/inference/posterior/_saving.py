"""An `Inversion` as tensors and plain values, which a file holds with no code in it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._concerns import concerns_from_plain, plain_concerns
from paladmm.inference.linear._quadratic import Spread
from paladmm.inference.problem._mesh import Mesh
from paladmm.inference.problem._unknowns import Part, Unknowns
from paladmm.physics._named import Packing
from paladmm.solvers._loop import Status

from ._checking_draws import Checked
from ._departures import Rows
from ._posterior import Posterior
from ._report import as_text
from ._result import Inversion

# These names are the file's, and stay whatever becomes of the classes.
_PUBLIC = ["x", "std", "resolution", "chi2", "weight", "sigma", "noise_scale", "residuals"]
_PUBLIC += ["outliers", "undetermined", "iterations", "stop", "std_error", "resolution_error"]
_PUBLIC += ["noise"]
_OF_POSTERIOR = ["is_named", "u", "scale", "pull", "freedom", "errors", "numbers"]
_OF_POSTERIOR += ["curve", "weight", "notes"]


def pack_inversion(found: Inversion) -> dict[str, Any]:
    posterior = found._posterior
    unknowns, departures = posterior.unknowns, posterior.departures.stored()
    parts = [
        [part.name, part.like, part.prior is not None, part.mesh and part.mesh.points]
        for part in unknowns.parts
    ]
    content = {
        "public": {name: getattr(found, name) for name in _PUBLIC}
        | {"prior": as_text(found.prior)},
        "status": found.status.name,
        "concerns": plain_concerns(found.concerns),
        "concerns_of_draws": plain_concerns(found._check.concerns),
        "parts": parts,
        "unknowns": [unknowns.is_log, *unknowns.limits, unknowns.reference, unknowns.precision],
        "posterior": {name: getattr(posterior, name) for name in _OF_POSTERIOR}
        | {"is_wild": posterior.is_outlier},
        "spread": list(posterior.spread),
        "departures": [departures.rows, departures.are_draws, departures.is_a_chain],
    }
    return dict(torch.utils._pytree.tree_map(_plain, content))


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray):
        return torch.tensor(value.numpy(force=True) if isinstance(value, Tensor) else value.copy())
    return value.item() if isinstance(value, np.generic) else value


def unpack_inversion(content: dict[str, Any]) -> Inversion:
    def arrays(key: str) -> Any:
        return torch.utils._pytree.tree_map_only(Tensor, Tensor.numpy, content[key])

    packing, parts = Packing.of({name: like for name, like, *_ in content["parts"]}), []
    for (name, like, is_field, points), (_, span) in zip(
        content["parts"], packing.spans(), strict=True
    ):
        mesh = (
            None
            if points is None
            else Mesh(like.shape[1:], np.zeros((0, 2), int), points.numpy(), False, 1)
        )
        parts.append(Part(name, like, span, "given" if is_field else None, mesh))
    is_log, lower, upper, reference, precision = arrays("unknowns")
    saved = arrays("posterior")
    posterior = Posterior(
        unknowns=Unknowns(parts, packing, is_log, (lower, upper), reference, precision),
        like=parts[0].like.real.new_zeros(0),
        spread=Spread(*arrays("spread")),
        departures=Rows(*arrays("departures")),
        is_outlier=saved["is_wild"],
        **{name: saved[name] for name in _OF_POSTERIOR},
    )
    return Inversion(
        status=Status[content["status"]],
        concerns=concerns_from_plain(content["concerns"]),
        _posterior=posterior,
        _check=Checked(concerns_from_plain(content["concerns_of_draws"])),
        **content["public"],
    )
