import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import paladmm

PACKAGE = Path(paladmm.__file__).parent
FRAMEWORKS = {"pytorch_lightning", "hydra", "omegaconf", "wandb"}
MAY_IMPORT = {
    "physics": set(),
    "priors": set(),
    "solvers": {"physics", "priors"},
    "files": {"physics", "priors", "solvers"},
    "data": {"physics", "solvers", "files", "pytorch_lightning"},
    "evaluation": {"physics", "priors", "solvers", "files", "data"},
    "training": {"physics", "solvers", "files", "data", "evaluation", "pytorch_lightning", "wandb"},
}


def _imports(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield resolve_name("." * node.level + (node.module or ""), package)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    names = (name for path in (PACKAGE / layer).rglob("*.py") for name in _imports(path))
    used = {name.removeprefix("paladmm.").split(".")[0] for name in names}
    assert used & {*MAY_IMPORT, "cli", *FRAMEWORKS} <= MAY_IMPORT[layer] | {layer}


def test_every_public_name_resolves():
    assert [getattr(paladmm, name).__name__ for name in paladmm.__all__] == paladmm.__all__
