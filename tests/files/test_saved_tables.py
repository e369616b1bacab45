"""Tables with labels, σ, lost captures and whole numbers, as pandas and spreadsheets save them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from paladmm import InputError
from paladmm.files import _blanks, _headings, _marks
from paladmm.files._data_set import read_data_set
from paladmm.files._layout import Wanted
from paladmm.files._settings import read_numbers
from paladmm.files._text import parse_table
from paladmm.files._waveforms import read_waveforms

FILE = Path("y.csv")
Y = np.random.default_rng(0).normal(size=(3, 12))


@pytest.fixture
def said(monkeypatch):
    lines = []
    for module in (_blanks, _headings, _marks):
        monkeypatch.setattr(module._log, "warning", lines.append)
    return lines


def _captures(gaps=True):
    return read_waveforms(FILE, Wanted((12,), False, gaps=gaps, is_double=True))


@pytest.mark.parametrize("count", [3, 300])
@pytest.mark.parametrize("sep", [",", "\t"])
@pytest.mark.parametrize("columns", [None, "y,skip"])
@pytest.mark.parametrize("decimal", [None, "point"])
def test_a_label_makes_no_thousands(count, sep, columns, decimal, said):
    y = np.resize([6.096, 3.158, 1.328], count)
    pd.DataFrame({"y": y, "pair": "1,2"}).to_csv(FILE, index=False, sep=sep)
    assert read_data_set(FILE, (count,), columns, decimal).y.tolist() == y.tolist()
    assert bool(said) == (not columns and not decimal)


@pytest.mark.parametrize("count", [3, 300])
@pytest.mark.parametrize("decimal", [None, "point", "comma"])
@pytest.mark.parametrize("values", [[291.74, 294.51, 1.5], [376, 432, 1335], [0, 1, 0]])
def test_a_heading_with_two_names_parts_the_cells(count, decimal, values):
    y = np.resize(values, count)
    pd.DataFrame({"day": range(count), "y": y}).to_csv(FILE, index=False)
    assert read_data_set(FILE, (count,), None, decimal).y.tolist() == y.tolist()
    pd.Series(y).to_csv(FILE)
    assert read_numbers(FILE, decimal).tolist() == y.tolist()


@pytest.mark.parametrize("text", ["Pressure, bar\n1,25\n2,05", "Pressure,bar\n1,25\n2,05"])
def test_a_comma_in_one_name_parts_no_cells(text):
    assert parse_table(text).values.tolist() == [[1.25], [2.05]]


@pytest.mark.parametrize("lost", [0, 1, 2])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("in_rows", [False, True])
def test_a_lost_capture_is_never_dropped_in_silence(lost, gaps, header, index, in_rows, said):
    y = np.where(np.arange(3)[:, None] == lost, np.nan, Y)
    pd.DataFrame(y if in_rows else y.T).to_csv(FILE, index=index, header=header)
    try:
        found = _captures(gaps)
    except InputError:
        return
    if len(found) == 3:  # the model refuses it
        np.testing.assert_array_equal(found, y)
    else:  # without a heading, it may be a spreadsheet's margin
        assert not header and lost != 1 and (said or not in_rows)


@pytest.mark.parametrize(
    ("names", "unused"),
    [
        ("time,y,sigma", "sigma"),
        ("y,std", "std"),
        ("sigma,y", "sigma"),
        ("depth,y", ""),
        ("depth,T", ""),
        ("depth,T,n,T_std", "T_std"),
    ],
)
def test_sigma_and_coordinates_are_no_captures(names, unused, said):
    columns = {"time": np.arange(12), "depth": np.arange(12) ** 2, "y": Y[0], "T": Y[0]}
    pd.DataFrame({n: columns.get(n, abs(Y[1])) for n in names.split(",")}).to_csv(FILE, index=False)
    np.testing.assert_array_equal(_captures(), Y[:1])
    assert unused in "".join(said) and bool(said) == bool(unused)


@pytest.mark.parametrize("names", ["a,b,c", "y1,y2,y3", "low_noise,mid_noise,high_noise"])
def test_other_headings_are_those_of_captures(names, said):
    pd.DataFrame(abs(Y.T), columns=names.split(",")).to_csv(FILE, index=False)
    np.testing.assert_array_equal(_captures(), abs(Y))
    assert not said


@pytest.mark.parametrize("title", ["", "sep=,\n", "Bench run\nOperator,B\n"])
def test_pandas_heading_is_no_capture_beside_whole_ones(title):
    FILE.write_text(title + pd.DataFrame((100 * Y).astype(int)).to_csv(index=False))
    np.testing.assert_array_equal(_captures(), (100 * Y).astype(int))


@pytest.mark.parametrize("index", [False, True])
def test_a_matrix_is_read_without_pandas_labels(index):
    pd.DataFrame(Y).to_csv(FILE, index=index)
    np.testing.assert_array_equal(
        read_waveforms(FILE, Wanted(Y.shape, False, is_double=True))[0], Y
    )
    for blank in (np.s_[:0], np.s_[1], np.s_[:, 4]):
        y = Y.copy()
        y[blank] = np.nan
        pd.DataFrame(y).to_csv(FILE, index=index)
        np.testing.assert_array_equal(read_data_set(FILE, Y.shape).y, y)


def test_spaces_within_most_numbers_are_named():
    with pytest.raises(InputError, match="row 2, column 2: '2 221,12' may be one number"):
        parse_table("time;y\n" + "0,5;2 221,12\n" * 9 + "1,0;611,25", gaps=True)


@pytest.mark.parametrize("text", ["time,y\n0.0,-\n0.5,2.5\n1.0,1.5\n", "y\n-\n2.5\n1.5\n"])
def test_a_dash_in_the_first_row_is_a_missing_reading(text):
    FILE.write_text(text)
    np.testing.assert_array_equal(read_data_set(FILE, (3,)).y, [np.nan, 2.5, 1.5])
