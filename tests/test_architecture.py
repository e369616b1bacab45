import ast
import collections
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest
import torch

import paladmm
from paladmm.base import _built_in

PACKAGE = Path(paladmm.__file__).parent
FRAMEWORKS = {"pytorch_lightning", "hydra", "omegaconf", "wandb"}
CORE = ["base", "files", "kernels", "physics", "priors", "solvers"]
TRAINED_WING = ["models", "data", "evaluation", "training"]
LAYERS = [*CORE, *TRAINED_WING]
MAY_IMPORT = {layer: set(LAYERS[:index]) for index, layer in enumerate(LAYERS)} | {
    "priors": {"base"},
    "data": {*CORE, "models", "pytorch_lightning"},
    "training": {*LAYERS, *FRAMEWORKS},
    "inference": {*CORE, "models", "evaluation"},  # the last two for `calibrate` alone
    "problems": {*CORE, "models", "data", "evaluation"},
    "cli": {*CORE, "models", "evaluation", "training", "inference", "_saving"},
}
SOURCES = sorted(PACKAGE.rglob("*.py"))


def _problem_words():
    """The problems' folders, and the classes and kinds of data that the table takes from them."""
    folders = [path.parent.name for path in (PACKAGE / "problems").glob("*/__init__.py")]
    entries = [*_built_in.PARTS.values(), *_built_in.DATA.values()]
    classes = [entry.partition(":")[2] for entry in entries if entry.startswith("problems.")]
    return [*folders, *classes, "perona", "scatter", "fresnel", "cifar", "tank", "electrode"]


PROBLEM_WORDS = re.compile(rf"(?<![a-z])({'|'.join(_problem_words())})(?!ed|ing|age)", re.I)


def _tree(path):
    return ast.parse(path.read_text(encoding="utf-8"))


def _room(path):
    parts = path.relative_to(PACKAGE).parent.parts
    return parts[:2] if parts[:1] == ("problems",) else parts[:1]


def _imports(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(_tree(path)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield resolve_name("." * node.level + (node.module or ""), package)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    used = _packages_used_by((PACKAGE / layer).rglob("*.py"))
    assert used & {*MAY_IMPORT, *FRAMEWORKS} <= MAY_IMPORT[layer] | {layer}


def _packages_used_by(paths):
    names = (name for path in paths for name in _imports(path))
    return {name.removeprefix("paladmm.").split(".")[0] for name in names}


def test_there_are_at_most_13_packages_and_each_has_its_rule():
    assert {p.name for p in PACKAGE.glob("*.py")} == {"__init__.py", "__main__.py", "_saving.py"}
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(MAY_IMPORT)
    assert len(MAY_IMPORT) <= 13


def test_the_trained_wing_imports_nothing_of_the_other():
    paths = [path for layer in LAYERS for path in (PACKAGE / layer).rglob("*.py")]
    assert not _packages_used_by(paths) & {"inference", "_saving"}


def test_of_the_other_wing_only_calibrate_uses_a_model():
    paths = [p for p in (PACKAGE / "inference").rglob("*.py") if p.parent.name != "calibration"]
    assert not _packages_used_by(paths) & set(TRAINED_WING)


def test_only_the_experiments_know_hydra():
    assert not _packages_used_by((PACKAGE / "training").glob("*.py")) & {"hydra", "omegaconf"}


def test_no_imports_form_a_circle():
    names = {".".join(p.relative_to(PACKAGE.parent).with_suffix("").parts): p for p in SOURCES}
    graph = {name: set(_imports(path)) for name, path in names.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(SOURCES)


def test_no_state_is_keyed_on_a_tensors_address():
    assert [path for path in SOURCES if "data_ptr" in path.read_text(encoding="utf-8")] == []


def test_the_model_knows_no_kind_of_signal():
    for path in (PACKAGE / "models").glob("*.py"):
        assert not re.search("grey|rgb|picture", " ".join(_names_and_strings(_tree(path))), re.I)


def test_only_the_model_knows_which_solvers_there_are():
    users = ("training", "evaluation", "data", "calibration", "experiments", "cli")
    for path in (path for path in SOURCES if path.parent.name in users):
        kinds = {"MetricSolver", "ConsensusSolver", "IterationSolver"}
        if path.name == "_baselines.py":  # it is a baseline too
            kinds.remove("IterationSolver")
        assert not kinds & set(_names_and_strings(_tree(path))), path


def _asked_classes(path):
    for node in ast.walk(_tree(path)):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
            yield from _names_and_strings(node.args[1])


def test_training_and_evaluation_never_ask_which_solver_they_hold():
    for path in (path for path in SOURCES if path.parent.name in ("training", "evaluation")):
        text = path.read_text(encoding="utf-8")
        assert not re.search(r"model\.geometry(?! = )", text), path
        assert "config.solver.metric" not in text or path.name == "_recipes.py", path


def test_one_file_tells_a_model_with_a_metric_from_one_without():
    """The others go through `kind_of`. A problem may know which kind its own models are."""

    def reads_it(path):
        members = (node for node in ast.walk(_tree(path)) if isinstance(node, ast.Attribute))
        read = (ast.unparse(node) for node in members if isinstance(node.ctx, ast.Load))
        return any(name.endswith("model.geometry") for name in read)

    outside = [path for path in SOURCES if _room(path)[:1] != ("problems",)]
    assert list(filter(reads_it, outside)) == [PACKAGE / "models" / "_solving.py"]
    naming = [path for path in SOURCES if "MetricKind" in set(_names_and_strings(_tree(path)))]
    assert [path.name for path in naming] == ["_kinds.py", "_solving.py"]


def test_whether_a_model_or_a_calibration_fits_is_decided_in_judging():
    for folder in ("models", "solvers", "inference/calibration"):
        for path in (PACKAGE / folder).rglob("*.py"):
            names = set(_names_and_strings(_tree(path)))
            assert path.parent.name == "judging" or not {"DOES_NOT_FIT", "highest_chi2"} & names


def test_only_the_physics_ask_whether_readings_are_joined_or_weighted():
    asking = {_room(path) for path in SOURCES if {"Joined", "Weighted"} & {*_asked_classes(path)}}
    assert asking == {("physics",)}


def test_there_is_one_way_to_give_a_fit_warning():
    using = [path for path in SOURCES if "FitWarning" in set(_names_and_strings(_tree(path)))]
    assert [path.name for path in using if path.parent.name != "cli"] == [
        "_concerns.py",
        "_errors.py",
    ]


def test_every_public_name_resolves():
    assert [getattr(paladmm, name).__name__ for name in paladmm.__all__] == paladmm.__all__


def test_no_problem_imports_another():
    for path in (PACKAGE / "problems").rglob("*.py"):
        rooms = {
            name.split(".")[2] for name in _imports(path) if name.startswith("paladmm.problems.")
        }
        assert rooms <= {path.parent.name, "split_step"}, path


def _names_and_strings(tree):
    """Of the code itself: a docstring may well give an example."""
    prose = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        for field in ("id", "attr", "name", "module", "value"):
            if id(node) not in prose and isinstance(text := getattr(node, field, None), str):
                yield text


def test_only_the_table_names_a_problem():
    outside = [path for path in SOURCES if _room(path)[:1] != ("problems",)]
    naming = [
        path for path in outside if any(map(PROBLEM_WORDS.search, _names_and_strings(_tree(path))))
    ]
    assert naming == [PACKAGE / "base" / "_built_in.py"]


def test_no_package_reaches_into_anothers_underscore_members():
    defined, used = collections.defaultdict(set), collections.defaultdict(set)
    for path in SOURCES:
        for node in ast.walk(_tree(path)):
            if isinstance(node, ast.FunctionDef):
                defined[node.name].add(_room(path))
            elif isinstance(node, ast.Attribute):
                is_own = isinstance(node.ctx, ast.Store) and getattr(node.value, "id", "") == "self"
                (defined if is_own else used)[node.attr].add(_room(path))
            elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("paladmm."):
                is_package = (PACKAGE.parent / node.module.replace(".", "/")).is_dir()
                assert is_package or not any(a.name.startswith("_") for a in node.names), path
    ours = defined.keys() - dir(torch.nn.Module)
    private = [name for name in used if re.match("_[^_]", name) and name in ours]
    assert {
        name: used[name] - defined[name] for name in private if used[name] - defined[name]
    } == {}
