import os
import pickle
import re
from pathlib import Path

import pytest
import torch

import paladmm
from paladmm import InputError
from paladmm.files._bundled import shipped_models

from ..support import ROOT, blur, on_parts, quick_model, read_history, read_weights, relative_error

FORMAT_1 = ROOT / "tests" / "fixtures" / "format_1"
FORMAT_2 = FORMAT_1.with_name("format_2")
FORMAT_3 = FORMAT_1.with_name("format_3")
FORMAT_4 = FORMAT_1.with_name("format_4")
FORMAT_5 = FORMAT_1.with_name("format_5")
FORMAT_6 = FORMAT_1.with_name("format_6")


def _edited(edit):
    content = torch.load(shipped_models()["fiber"], weights_only=True)
    edit(content)
    torch.save(content, "edited.ckpt")
    return "edited.ckpt"


@pytest.mark.parametrize("name", ["l1", "shrinkage", "wavelet", "frame", "cnn"])
@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")  # the fixtures' y is at any SNR
def test_format_1_opens_and_gives_the_estimates_it_gave(name):
    y, expected = torch.load(FORMAT_1 / "estimates.pt", weights_only=True)[name]
    assert relative_error(paladmm.load(FORMAT_1 / f"{name}.ckpt").restore(y), expected) < 1e-4


@pytest.mark.parametrize(
    "name", ["last", "own_trainer", "calibrated", "link", "scattering", "unet"]
)
def test_format_2_opens_and_gives_the_estimates_it_gave(name):
    y, expected = torch.load(FORMAT_2 / "estimates.pt", weights_only=True)[name]
    assert relative_error(paladmm.load(FORMAT_2 / f"{name}.ckpt").solve(y).x, expected) < 1e-3


@pytest.mark.parametrize("name", ["last", "fitted", "sensors"])
def test_format_3_opens_and_gives_the_estimates_it_gave(name):
    y, expected = torch.load(FORMAT_3 / "estimates.pt", weights_only=True)[name]
    assert relative_error(paladmm.load(FORMAT_3 / f"{name}.ckpt").solve(y).x, expected) < 1e-2


@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")
@pytest.mark.parametrize("name", ["fiber", "parts", "link"])
def test_format_4_opens_and_gives_the_error_bars_it_gave(name):
    y, options, expected = torch.load(FORMAT_4 / "estimates.pt", weights_only=True)[name]
    model = paladmm.load(FORMAT_4 / f"{name}.ckpt", physics=on_parts if name == "parts" else None)
    found = model.probabilities(y) if name == "link" else model.interval(y, **options)[1]
    found = (
        torch.cat([part.view(len(y), -1) for part in found.values()], 1)
        if name == "parts"
        else found
    )
    assert relative_error(found, expected) < 1e-2


@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")
def test_format_5_opens_and_gives_the_intervals_it_gave():
    y, expected = torch.load(FORMAT_5 / "estimates.pt", weights_only=True)["fitted"]
    lower, upper = paladmm.load(FORMAT_5 / "fitted.ckpt", physics=blur).interval(y)
    assert relative_error(upper - lower, expected) < 2e-2


def test_old_weights_load_without_load_as_a_trainer_hands_them_over():
    for path in (FORMAT_3 / "fitted.ckpt", FORMAT_4 / "last.ckpt"):
        torch.nn.ModuleDict({"model": paladmm.load(path)}).load_state_dict(
            {f"model.{k}": v for k, v in torch.load(path, weights_only=True)["state_dict"].items()}
        )


def test_traits_that_were_saved_without_their_limit_are_dropped():
    y, _ = torch.load(FORMAT_3 / "estimates.pt", weights_only=True)["fitted"]
    content = torch.load(FORMAT_3 / "fitted.ckpt", weights_only=True)
    limits = {"misfit": 100.0, "residual": 100.0, "pressed": 1.0}
    content["domain"] |= {"limits": limits, "traits": [[0.0] * 7] * 64}
    torch.save(content, "edited.ckpt")
    assert paladmm.load("edited.ckpt").restore(y).isfinite().all()


def test_format_6_opens_and_gives_the_estimates_it_gave():
    y, expected = torch.load(FORMAT_6 / "estimates.pt", weights_only=True)["last"]
    assert relative_error(paladmm.load(FORMAT_6 / "last.ckpt").solve(y).x, expected) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", shipped_models())
def test_a_shipped_model_gives_the_estimates_of_its_release(name):
    y, expected = torch.load(FORMAT_1.with_name("shipped_estimates.pt"), weights_only=True)[name]
    assert relative_error(quick_model(name).solve(y).x, expected) < 1e-3


def test_a_format_1_run_resumes_to_the_weights_that_its_own_release_reached(cli):
    Path("last.ckpt").write_bytes((FORMAT_1 / "l1.ckpt").read_bytes())
    assert cli("train", "resume=.", "trainer.max_epochs=3")[0] == 0
    expected = torch.load(FORMAT_2 / "format_1_resumed.pt", weights_only=True)
    assert all(
        torch.allclose(v, expected[k], atol=1e-5) for k, v in read_weights("last.ckpt").items()
    )


@pytest.mark.parametrize(
    "last",
    [
        FORMAT_1 / "l1.ckpt",
        *(own / "last.ckpt" for own in (FORMAT_2, FORMAT_3, FORMAT_4, FORMAT_5, FORMAT_6)),
    ],
    ids=["1", "2", "3", "4", "5", "6"],
)
def test_a_run_of_each_format_resumes(cli, last):
    Path("last.ckpt").write_bytes(last.read_bytes())
    assert cli("train", "resume=.", "trainer.max_epochs=3")[0] == 0
    assert [row["epoch"] for row in read_history(".")] == ["0", "1", "2"]


@pytest.mark.parametrize("name", shipped_models())
def test_a_shipped_checkpoint_holds_only_its_model_and_no_path(name):
    content = torch.load(shipped_models()[name], weights_only=True)
    assert content["format_version"] == 5 and content["config"]["name"] == name
    assert {key.split(".")[0] for key in content["state_dict"]} <= {"schedule", "prior", "geometry"}
    assert not re.search(r"'/|\\\\", repr(content["config"]))


def _flip_a_weight(path):
    raw = bytearray(shipped_models()["fiber"].read_bytes())
    raw[raw.index(paladmm.load("fiber").schedule.log_rho.detach().numpy().tobytes())] ^= 1
    path.write_bytes(raw)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: path.write_bytes(shipped_models()["fiber"].read_bytes()[:2000]), "truncated"),
        (_flip_a_weight, "damaged"),
        (lambda path: path.write_bytes(b""), "not a paladmm checkpoint"),
        (lambda path: path.write_bytes(pickle.dumps({})), "not a paladmm checkpoint"),
        (lambda path: torch.save({"state_dict": {}}, path), "not a paladmm checkpoint"),
        (lambda path: torch.save(torch.nn.Linear(1, 1), path), "not a paladmm checkpoint"),
        (lambda path: _edited(lambda c: c.update(format_version=7)), "upgrade paladmm"),
        (lambda path: _edited(lambda c: c["config"]["physics"].update(grid_points=10**9)), "limit"),
        (lambda path: _edited(lambda c: c["config"]["physics"].update(step=1e-9)), "limit"),
        (lambda path: _edited(lambda c: c["config"]["solver"].update(iterations=10**8)), "limit"),
        (lambda path: _edited(lambda c: c["domain"].update(signal_shape=[10**12])), "limit"),
        (lambda path: _edited(lambda c: c.pop("domain")), "no domain"),
        (lambda path: _edited(lambda c: c["config"].pop("solver")), "solver"),
        (lambda path: _edited(lambda c: c["state_dict"].popitem()), "do not fit"),
        (lambda path: _edited(lambda c: c["error_bars"].pop("state_dict")), "damaged"),
        (lambda path: _edited(lambda c: c["error_bars"]["state_dict"].pop("unit")), "damaged"),
    ],
)
def test_a_bad_checkpoint_gets_one_line(refused, write, cause):
    write(Path("edited.ckpt"))
    assert cause in refused("eval", "ckpt=edited.ckpt")


CALL = {"_target_": "os.mkdir", "path": "called"}


@pytest.mark.parametrize(
    "change",
    [
        {"physics": CALL},
        {"prior": CALL},
        {"physics": {"_target_": "paladmm.Fiber", "gamma": CALL}},
        {"prior": {"_target_": "paladmm.Denoiser", "denoiser": CALL}},
        {"physics": {"_target_": "paladmm.load", "name_or_path": "fiber", "trust": True}},
    ],
)
def test_loading_calls_nothing_that_the_file_names(refused, change):
    path = _edited(lambda content: content["config"].update(change))
    with pytest.raises(InputError, match="trust=True"):
        paladmm.load(path)
    assert "--trust" in refused("eval", f"ckpt={path}")
    assert "--trust" in refused("restore", "y.npy", "-m", path, "-o", "x.npy")
    assert not os.path.exists("called")


@pytest.mark.slow
def test_baselines_and_interpolations_in_a_checkpoint_run_nothing(cli, refused):
    def name_a_call(content):
        content["config"]["evaluation"]["baselines"] = {"pa_ladmm": {"prior": CALL}}

    assert "os.mkdir" in refused("eval", f"ckpt={_edited(name_a_call)}", "data.test_size=2")
    assert not os.path.exists("called")

    def interpolate(content):
        content["config"]["name"] = "${oc.env:HOME}"
        content["config"]["evaluation"]["baselines"] = {}

    assert cli("eval", f"ckpt={_edited(interpolate)}", "data.test_size=2")[0] == 0
    assert Path("runs/eval/${oc.env:HOME}").is_dir()


def test_a_given_physics_replaces_the_one_that_the_file_names():
    path, fiber = _edited(lambda c: c["config"].update(physics=CALL)), paladmm.Fiber(gamma=1)
    assert paladmm.load(path, physics=fiber).physics is fiber


def test_loading_leaves_the_global_generator_alone():
    before = torch.get_rng_state()
    paladmm.load("image_cnn")
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    "change",
    [
        lambda config: config["data"].update(_target_="os.mkdir"),
        lambda config: config["evaluation"].update(baselines={"mine": CALL}),
        lambda config: config["evaluation"].update(figures={"mine": CALL}),
    ],
    ids=["data", "baseline", "figure"],
)
def test_what_else_a_checkpoint_names_needs_trust_too(refused, change):
    assert "--trust" in refused(
        "eval", f"ckpt={_edited(lambda content: change(content['config']))}"
    )


@pytest.mark.parametrize("key", ["callbacks", "others"])
def test_resuming_builds_no_callback_or_logger_without_trust(refused, key):
    content = torch.load(FORMAT_2 / "last.ckpt", weights_only=True)
    (content["config"]["logger"] if key == "others" else content["config"])[key] = {"mine": CALL}
    torch.save(content, "last.ckpt")
    assert "--trust" in refused("train", "resume=.") and not os.path.exists("called")
