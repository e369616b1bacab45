"""`paladmm invert`, and the tables that it reads."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import paladmm
from paladmm import InputError
from paladmm.cli._parser import build_parser
from paladmm.files._data_set import read_data_set
from paladmm.files._settings import read_numbers

PHYSICS = """
import torch

def rod(k):
    return (1 / k).cumsum(1).repeat_interleave(2, 1)

def scaled(parts):
    return torch.cat([parts.get("sigma")[:, None] * rod(parts["k"]), parts["k"][:, :4]], 1)
"""
TRUTH = np.repeat([1.0, 4.0], 8)
Y = (1 / TRUTH).cumsum().repeat(2) + 0.01 * np.random.default_rng(0).normal(size=32)
USUAL = ["invert", "y.csv", "--physics", "rod.py:rod", "--start", "x0.npy", "-o", "x.npz"]


def _written():
    with np.load("x.npz") as arrays:
        return dict(arrays)


@pytest.fixture(autouse=True)
def _files():
    Path("rod.py").write_text(PHYSICS)
    np.save("x0.npy", np.full(16, 2.0))
    rows = [f"{k},{'' if k == 5 else value},0.01" for k, value in enumerate(Y)]
    Path("y.csv").write_text("\n".join(["depth,resistance,sigma", *rows]))


@pytest.mark.slow
def test_a_table_with_sigma_and_a_blank_gives_a_result_and_a_figure(cli, refused):
    code, output, errors = cli(
        *USUAL, "--positive", "--prior", "blocky", "--lower", "0.5", "--plot"
    )
    assert (code, errors) == (0, "") and "skip,y,sigma" in output and "χ²" in output
    found = _written()
    np.testing.assert_allclose(found["x"], TRUTH, rtol=0.1)
    assert (found["lower"] < found["x"]).all() and (found["x"] < found["upper"]).all()
    assert np.isnan(found["residuals"]).nonzero() == ([5],) and found["converged"]
    assert found["std"].shape == found["resolution"].shape == (16,) and Path("x.plot.png").is_file()
    assert "--force" in refused(*USUAL)


def test_a_result_that_does_not_fit_is_written_but_the_exit_status_says_so(cli):
    code, _, errors = cli(*USUAL, "--upper", "2.5", "--positive")
    assert code == 1 and "does not fit" in errors and not _written()["converged"]


@pytest.mark.slow
def test_named_parts_go_under_their_names(cli):
    Path("x0.json").write_text(json.dumps({"k": [2.0] * 16, "sigma": 1}))
    scipy.io.savemat("y.mat", {"y": np.r_[3 * Y, 1.02, 0.97, 1.03, 0.99], "sigma": 0.03})
    words = [
        "--physics",
        "rod.py:scaled",
        "--start",
        "x0.json",
        "--positive",
        "--prior",
        "k=blocky",
    ]
    assert cli("invert", "y.mat", *words, "--upper", "k=9", "-o", "x.npz")[0] == 0
    found = _written()
    assert (
        found["sigma"] == pytest.approx(3, abs=3 * found["sigma_std"]) and found["fit_sigma"] < 0.04
    )
    assert found["k"].shape == found["k_upper"].shape == (16,)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["-o", "x.npy"], "must be a .npz or .mat"),
        (["--physics", "rod.py:rad"], "cannot import"),
        (["--physics", "rod.py:scaled"], "fails at the start"),
        (["--upper", "10,000"], "--upper 10,000 is neither a number nor a file"),
        (["--sigma", "0,5"], "--sigma 0,5 is neither a number nor a file"),
        (["--start", "none.npy"], "none.npy"),
        (["--start", "start.npz", "-o", "start.npz", "--force"], "is an input"),
        (["--columns", "y,y,sigma"], "needs one y"),
        (["--prior", "rough"], "one of smooth"),
        (["--sigma", "x0.npy"], "x0.npy: it has shape (16,)"),
    ],
)
def test_what_cannot_work_gets_one_line(refused, words, cause):
    np.savez("start.npz", x=np.ones(16))
    assert cause in refused(*USUAL, *words)


@pytest.mark.parametrize(
    ("code", "line"), [("import sys\ndef f(x):\n    sys.exit(0)", 3), ("raise SystemExit(0)", 1)]
)
def test_a_physics_that_exits_is_an_error(refused, code, line):
    Path("leaves.py").write_text(code)
    said = refused(*USUAL, "--physics", "leaves.py:f")
    assert f"leaves.py, line {line}, called sys.exit(0)" in said


@pytest.mark.parametrize("body", ["raise SystemExit('no mesh')", "raise KeyError('no mesh')"])
def test_a_black_box_that_fails_at_the_start_gives_its_own_cause(refused, body):
    Path("fails.py").write_text(f"def f(x):\n    {body}")
    said = refused(*USUAL, "--physics", "fails.py:f", "--black-box")
    assert "no mesh" in said and "--black-box" not in said and "InputError" not in said


def test_the_decimal_flag_settles_only_the_file_that_needs_it(cli, refused):
    Path("line.py").write_text("import torch\nf = lambda a: a * torch.arange(1, 5)")
    Path("y.csv").write_text("y\n501\n999\n1.499\n2.001\n")
    Path("x0.txt").write_text("400.0\n")
    words = [*USUAL, "--physics", "line.py:f", "--start", "x0.txt"]
    assert "y.csv: row 4: the point in 1.499" in refused(*words)
    assert cli(*words, "--decimal", "comma")[0] == 0
    assert _written()["x"] == pytest.approx(500, abs=1)


def test_a_weak_signal_is_told_to_give_sigma(cli):
    Path("line.py").write_text("import torch\nf = lambda a: a * torch.linspace(-1, 1, 100)")
    np.savetxt("y.csv", np.linspace(-1, 1, 100) + np.random.default_rng(0).normal(size=100))
    words = [*USUAL, "--physics", "line.py:f", "--start", "one.npy", "--force"]
    np.save("one.npy", [1.0])
    code, _, errors = cli(*words)
    assert code == 1 and "giving sigma settles" in errors
    assert cli(*words, "--sigma", "1")[0] == 0


NAN = np.nan


@pytest.mark.parametrize(
    ("text", "y", "sigma"),
    [
        ("5.5\n\n3.5\n7.5\n", [5.5, NAN, 3.5, 7.5], None),
        ("y\n\n5.5\nNaN\n7.5\n", [NAN, 5.5, NAN, 7.5], None),
        ('y\n5.5\n3.5\n7.5\n""\n', [5.5, 3.5, 7.5, NAN], None),
        ("5.5,,3.5,7.5", [5.5, NAN, 3.5, 7.5], None),
        ("y,σ\n5.5,0.1\n,\n3.5,0.2\nNA,0.2\n", [5.5, NAN, 3.5, NAN], [0.1, np.inf, 0.2, np.inf]),
        (
            "std;T (K)\n0,1;5,5\n0,1;\n0,2;3,5\n0,2;7,5",
            [5.5, NAN, 3.5, 7.5],
            [0.1, np.inf, 0.2, 0.2],
        ),
        ("y,σ\nK,K\n5.5,0.1\n2.5,0.1\n3.5,0.1\n7.5,0.1", [5.5, 2.5, 3.5, 7.5], [0.1] * 4),
        ("5.5 0.1\n2.5 0.1\n3.5 0.1\n7.5 0.1", [5.5, 2.5, 3.5, 7.5], [0.1] * 4),
        ("0.5,5.5\n1.0,\n1.5,3.5\n2.0,7.5", [5.5, NAN, 3.5, 7.5], None),
        *(
            (
                head + "\n0,5.5,3,0.1\n1,2.5,4,0.1\n2,3.5,3,0.1\n4,7.5,5,0.1",
                [5.5, 2.5, 3.5, 7.5],
                [0.1] * 4,
            )
            for head in ("t,T_mean,n,T_std", "t,T,T_min,T_err")
        ),
        ("sigma,temperature,time\n0.1,9,0\n0.1,6,1\n0.1,4,3\n0.1,3,7", [9, 6, 4, 3], [0.1] * 4),
        (",0\n0,150.5\n1,160.5\n2,170.5\n3,180.5", [150.5, 160.5, 170.5, 180.5], None),
        ("radius,speed\n1,5.5\n2,2.5\n5,3.5\n9,7.5", [5.5, 2.5, 3.5, 7.5], None),
        ("re,im\n1.5,2\n1.5,3\n1.5,4\n1.5,5", 1.5 + 1j * np.arange(2, 6), None),
    ],
)
def test_a_table_is_read_as_it_was_meant(text, y, sigma):
    Path("t.csv").write_text(text)
    found = read_data_set(Path("t.csv"), (4,))
    np.testing.assert_array_equal(found.y, y)
    np.testing.assert_array_equal(found.sigma, sigma)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1.5,0.4\n3.5,0.3\n9.5,0.2\n30.5,0.1", "not clear what its 2 columns hold"),
        ("t,level,n,std\n0,5.5,3,1\n1,2.5,4,1\n2,3.5,3,1\n3,7.5,5,1", "not clear what its 4"),
        *(
            (head + "\n1.5,3" * 4, "not to be one σ")
            for head in ("y,1/sigma", "y,2 sigma", "y,σ²", "y,sigma^2", "y (V),sigma (mV)")
        ),
        ("y,err (%)\n1.5,3\n1.5,3\n1.5,3\n1.5,3", "seems relative"),
        ("y,sigma\n1.5,0.1\n1.5,\n1.5,0.1\n1.5,0.1", "reading 2 has no σ"),
        *((f"time,y\n{row * 4}", "'y' holds no plain") for row in ("0.5,\n", "0.5,5.1 mV\n")),
        ("y\n1.5\n2.5x\n1.5\n1.5", "row 3, column 1"),
        ("y\n1.5\n1.5\n1.5", "3 rows, but the physics gives 4"),
        ("y\n\n1.5\n1.5\n1.5\n\n", "3 rows, but the physics gives 4"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(text, cause):
    Path("t.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_data_set(Path("t.csv"), (4,))


@pytest.mark.parametrize("value", ["-1e-3", "-5,0.5", "-.5", "-inf"])
def test_a_negative_value_is_not_taken_for_a_flag(value):
    parse = build_parser().parse_args
    assert parse([*USUAL, "--lower", value]).lower == [value]
    assert parse(["restore", "y", "-m", "m", "-o", "x", "--conditions", value]).conditions == value


@pytest.mark.parametrize("flag", ["--no-robust", "--keep-wild"])
def test_outliers_are_kept_by_the_flag_that_restore_has(flag):
    parse = build_parser().parse_args
    assert parse(USUAL).robust and not parse([*USUAL, flag]).robust


@pytest.mark.slow
def test_draws_a_covariance_and_choices_that_can_be_handed_back(cli):
    np.savetxt("places.csv", np.linspace(0, 3, 16))
    words = ["--positive", "--points", "places.csv", "--force", "--plot", "--covariance"]
    code, output, _ = cli(
        *USUAL, *words, "--prior", "matern", "--noise", "correlated", "--draws", "7"
    )
    found = _written()
    assert code == 0 and found["draws"].shape == (7, 16) and str(found["prior"]) in output
    np.testing.assert_allclose(found["covariance"].diagonal(), found["std"] ** 2)
    choices = ["--prior", str(found["prior"]), "--noise", str(found["noise"])]
    assert cli(*USUAL, *words, *choices, "-o", "x.pt")[0] == 0
    assert (abs(paladmm.load("x.pt").x.numpy() - found["x"]) < 0.2 * found["std"]).all()


def test_a_covariance_file_overrules_the_tables_sigma(cli):
    np.save("covariance.npy", 1e-4 * np.eye(32))
    assert cli(*USUAL, "--positive", "--noise", "covariance.npy")[0] == 0
    assert _written()["noise"] == "given" and _written()["sigma"] == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (",k\n0,40.0\n1,41.0\n2,42.0\n", [40, 41, 42]),
        (",0\n0,40.0\n1,41.0\n", [40, 41]),
        ("Unnamed: 0,a,b\n5,1.5,2\n6,2.5,3\n", [[1.5, 2], [2.5, 3]]),
        ("x,z\n0,0.5\n1,0.5\n2,0.5\n3,0.5\n", [[0, 0.5], [1, 0.5], [2, 0.5], [3, 0.5]]),
        ("# 2 values\n1.5\n\n2.5\n\n", [1.5, 2.5]),
        ("power,place\n12.5 W,0.25\n12.0,0.5\n", "row 2"),
        ("4O.0\n41.0\n42.0\n", "row 1"),
        ("k\nabout 40.5\n41.0\n42.0\n", "row 2"),
        ("k\n\n41.0\n42.0\n", "row 2 is empty"),
        ("n/a\n41.0\n42.0\n", "row 1"),
        ("40.0\n41.0\n42.0m\n", "row 3"),
        ('k\n40.0\n41.0\n""\n42.0\n', "row 4 is empty"),
        ("0,40.5\n1,41.5\n2,42.5\n3,43.5\n", "may only number the rows"),
        ("0,1\n12.5,0.25\n", "may number the columns"),
    ],
)
def test_a_flags_table_loses_no_row_and_gains_no_column(text, expected):
    Path("table.csv").write_text(text)
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read_numbers(Path("table.csv"))
    else:
        assert read_numbers(Path("table.csv")).tolist() == expected


@pytest.mark.parametrize(
    ("function", "start", "is_reported"),
    [
        ("np.c_[T**0, T] @ p", "0\n0.5\n1.5\n", False),
        ("np.c_[T**0, T] @ p", "0\n1\n1\n", False),
        ("np.c_[T**0, T] @ p", "0\n1.0\n", False),
        ("p[0] + p[1] * T", "0\n1.5\n", False),
        ("p[0] + p[1] * T", "0\n1.0\n1.5\n", True),
    ],
)
def test_a_start_may_begin_with_pandas_heading_or_with_zero(cli, function, start, is_reported):
    Path("line.py").write_text(f"import numpy as np\nT = np.arange(9.0)\nf = lambda p: {function}")
    Path("x0.csv").write_text(start)
    Path("lower.csv").write_text("0\n-5.5\n-5.5\n")
    Path("sigma.csv").write_text("0\n" + "0.01\n" * 9)
    np.save("y.npy", 1 + 2 * np.arange(9) + 0.01 * np.sin(7 * np.arange(9) ** 2))
    words = ["invert", "y.npy", "--physics", "line.py:f", "--black-box", "--start", "x0.csv"]
    code, _, errors = cli(*words, "--lower", "lower.csv", "--sigma", "sigma.csv", "-o", "x.npz")
    assert code == 0 and ("pandas' heading" in errors) == is_reported
    np.testing.assert_allclose(_written()["x"], [1, 2], atol=0.02)


def test_the_readings_tell_the_length_of_a_fields_start(cli):
    Path("x0.csv").write_text("0\n" + "2.5\n" * 16)
    code, _, errors = cli(*USUAL, "--positive", "--weight", "3", "--start", "x0.csv")
    assert code == 0 and "pandas" not in errors and _written()["x"].shape == (16,)


@pytest.mark.parametrize("edges", ["edges.csv", "edges.npz"])
def test_plain_pairs_and_a_bundle_of_one_array_are_taken(cli, edges):
    pairs, words = (
        np.c_[np.arange(15), np.arange(1, 16)],
        ["--positive", "--weight", "3", "--force"],
    )
    np.savetxt("edges.csv", pairs, "%d", ",")
    np.savez("edges.npz", pairs=pairs)
    np.savez("start.npz", conductivity=np.full(16, 2.0))
    assert cli(*USUAL, *words)[0] == 0
    expected = _written()["x"]
    assert cli(*USUAL, *words, "--edges", edges, "--start", "start.npz")[0] == 0
    np.testing.assert_allclose(_written()["x"], expected)


@pytest.mark.parametrize("name", ["σ0", "_a", "file", "allow_pickle", "cost_$ per_$"])
def test_a_parts_name_is_kept_or_refused_before_the_work(cli, name):
    Path("line.py").write_text("def line(p):\n  return [sum(p.values()) * k for k in (1, 2, 3)]")
    Path("x0.json").write_text(json.dumps({name: 1}))
    np.save("y.npy", [2.0, 4.1, 5.9])
    words = ["invert", "y.npy", "--physics", "line.py:line", "--black-box", "--start", "x0.json"]
    assert cli(*words, "-o", "x.npz", "--cache", "solves", *["--plot"] * ("$" in name))[0] == 0
    assert _written()[name] == pytest.approx(2, abs=0.02) and any(Path("solves").rglob("*.npz"))
    code, output, errors = cli(*words, "-o", "x.mat")
    if name in ("file", "allow_pickle"):
        assert scipy.io.loadmat("x.mat")[name] == pytest.approx(2, abs=0.02)
    else:
        assert code == 2 and "MATLAB" in errors and "iteration" not in output


@pytest.mark.parametrize(
    ("out", "cause"),
    [
        ("folder.npz", "is a folder"),
        ("y.csv/x.npz", "cannot be written"),
        ("bound.npz", "an input"),
    ],
)
def test_an_output_that_cannot_be_is_found_before_the_work(cli, out, cause):
    Path("folder.npz").mkdir()
    np.savez("bound.npz", np.zeros(16))
    code, output, errors = cli(*USUAL, "--lower", "bound.npz", "--force", "-o", out)
    assert code == 2 and cause in errors and "iteration" not in output
