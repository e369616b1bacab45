"""`restore --conditions`, and conditions with headings."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import paladmm
from paladmm import InputError
from paladmm.cli._conditions import read_conditions
from paladmm.models._domain import Domain
from paladmm.physics._conditioned import as_conditions

from ..support import QUICK_FIT, blocks

BOTH = [[18.5, 21], [22, 19]]


def _read(text, shape, captures, names=None):
    Path("c.csv").write_text(text)
    domain = Domain([4], False, [4], False, [0, 1], None, conditions=shape, condition_names=names)
    found = read_conditions(Path("c.csv"), domain, captures, None)
    return as_conditions(found, captures, shape).tolist()


@pytest.mark.parametrize(
    ("text", "shape", "captures", "names", "expected"),
    [
        ("18.5,21\n22,19\n", [2], 2, None, BOTH),
        ("left,right\n18.5,21\n", [2], 2, None, BOTH[:1] * 2),
        ("Right,time,left\n21,0.5,18.5\n19,1.5,22\n", [2], 2, ["left", "right"], BOTH),
        (",right,left\n0,21,18.5\n1,19,22\n", [2], 2, ["left", "right"], BOTH),
        ("18.5\n21\n", [2], 1, None, BOTH[:1]),
        ("left\n18.5\n22\n", [], 2, None, [18.5, 22]),
        ("18.5,22\n", [1], 2, None, [[18.5], [22]]),
        ("18.5,21\n22,19\n", [2, 2], 1, None, [BOTH]),
        ("source\n" + "0.5\n" * 20, [20], 2, None, [[0.5] * 20] * 2),
    ],
)
def test_a_table_has_a_row_for_each_capture(text, shape, captures, names, expected):
    assert _read(text, shape, captures, names) == expected


@pytest.mark.parametrize(
    ("text", "shape", "captures", "names", "cause"),
    [
        ("left\n18.5\n22\n", [2], 2, None, "1 column"),
        ("18.5\n22\n", [2], 2, None, "1 column"),
        ("left\n18.5\n22\n", [2], 1, None, "1 column"),
        ("left,right\n18.5,21\n", [1], 2, None, "2 column"),
        ("left,top\n18.5,21\n", [2], 1, ["left", "right"], "trained with left, right"),
    ],
)
def test_a_column_is_not_taken_for_a_row(text, shape, captures, names, cause):
    with pytest.raises(InputError, match=cause):
        _read(text, shape, captures, names)


def test_an_arrays_column_is_not_taken_for_a_row_either():
    with pytest.raises(InputError, match=r"shape \(2, 2\)"):
        as_conditions([[18.0], [22.0]], 2, [2])


def wall(x, c):
    return x + 0.3 * x.roll(1, -1) + c[:, :1] - 2 * c[:, 1:]


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_the_headings_of_the_training_put_the_columns_in_order(cli):
    x, known = blocks(100), pd.DataFrame(torch.rand(100, 2).numpy(), columns=["left", "right"])
    run = paladmm.fit(wall, x, sigma=0.01, conditions=known, overrides=QUICK_FIT)
    y, turned = wall(x[:2], torch.tensor(known.values[:2])), known[["right", "left"]][:2]
    assert (run.model.solve(y, conditions=turned).x - x[:2]).abs().max() < 0.1
    for one in (turned.iloc[0], turned.iloc[0].to_dict()):
        assert (run.model.solve(y[:1], conditions=one).x - x[:1]).abs().max() < 0.1
    np.save("y.npy", y), turned.to_csv("c.csv")
    model = ["-m", run.folder, "--physics", f"{__name__}:wall"]
    assert cli("restore", "y.npy", *model, "--conditions", "c.csv", "-o", "x.npy")[0] == 0
    assert abs(np.load("x.npy") - x[:2].numpy()).max() < 0.1
