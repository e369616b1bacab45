import io
import json
import re
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import sigmf

from paladmm import InputError
from paladmm.files import _blanks, _marks
from paladmm.files._data_set import read_data_set
from paladmm.files._layout import Wanted
from paladmm.files._text import parse_table, read_text
from paladmm.files._waveforms import read_waveforms, write_waveforms

LENGTH = 16
CAPTURES = (np.random.default_rng(0).normal(0, 0.3, (3, LENGTH, 2)).round(5) @ [1, 1j]).astype("c8")
Y = CAPTURES[0]


def _read(name, **options):
    return read_waveforms(Path(name), Wanted((LENGTH,), True, **options))


def _lines(pattern, joint="\n"):
    values = ({"k": k, "t": 0.3 * k - 2, "re": y.real, "im": y.imag} for k, y in enumerate(Y))
    return joint.join(pattern.format(**value) for value in values)


def _saved(array, **options):
    text = io.StringIO()
    np.savetxt(text, array, **options)
    return text.getvalue()


PLAIN = _lines("{re:.5f},{im:.5f}")
TEXTS = {
    "no header": PLAIN,
    "title and empty rows": "Run 7, 2 channels\n\nRecord Length,16\n,\nI,Q\n\n" + PLAIN + "\n,\n\n",
    "footer": PLAIN + "\nEnd of data",
    "swapped columns": "IMAG,Real\n" + _lines("{im:.5f},{re:.5f}"),
    "units row": "Time,Q,I\ns,V,V\n" + _lines("{t:.1f},{im:.5f},{re:.5f}"),
    "unnamed time": _lines("{t:.1f} {re:.5e} {im:.5e}"),
    "aligned with units": "Time (ps)  Q (V)  I (V)\n" + _lines("{t:8.1f} {im:10.5f} {re:10.5f}"),
    "pandas index": ",re,im\n" + _lines("{k},{re:.5f},{im:.5f}"),
    "label column": "when;re;im\n" + _lines("12:00:{k:02};{re:.5f};{im:.5f}"),
    "extra column": "re,im,power\n" + _lines("{re:.5f},{im:.5f},{im:.2f}"),
    "trailing separators": _lines("{re:.5f},{im:.5f},,"),
    "excel separator line": "sep=;\n" + _lines("{re:.5f};{im:.5f}"),
    "decimal comma": _lines("{re:.5f};{im:.5f}", "\r").replace(".", ","),
    "decimal comma and spaces": _lines("{re:.5f} {im:.5f}").replace(".", ","),
    "quoted decimal comma": _lines('"{re:.5f}","{im:.5f}"').replace(".", ","),
    "unicode minus": PLAIN.replace("-", "\u2212"),
    "fortran": _lines("{re:.5E}\t{im:.5E}").replace("E", "D"),
    "bracketed pairs": _lines("({re:.5f},{im:.5f})"),
    "two rows": _lines("{re:.5f}", ",") + "\n" + _lines("{im:.5f}", ","),
    "matlab row": "Capture 3\n" + _lines("{re:.5f}{im:+.5f}I", ","),
    "matlab display": _lines("  {re:.5f} + {im:.5f}i").replace("+ -", "- "),
    "complex with decimal comma": _lines("{re:.5f}{im:+.5f}i").replace(".", ","),
    "settings beside": "\n".join(
        f"{note},{row}"
        for note, row in zip(
            ['"Record Length",16,"Points"', "Interval,3e-1,s", "Source,CH1,", *[",,"] * 13],
            _lines("{t:.1f},{re:.5f},{im:.5f}").split("\n"),
            strict=True,
        )
    ),
    "coarse time": _lines("{t:.0f},{re:.5f},{im:.5f}"),
    "time rounded away": _lines("1.70e9,{re:.5f},{im:.5f}"),
    "time last": _lines("{re:.5f},{im:.5f},{t:.0e}"),
    "julia": _lines("{re:.5f} + {im:.5f}im").replace("+ -", "- "),
    "julia single": "ComplexF32["
    + _lines("{re:.5f}f0 + {im:.5f}f0im", ", ").replace("+ -", "- ")
    + "]",
    "r csv": '"","x"\n' + _lines('"{k}",{re:.5f}{im:+.5f}i'),
    "r console": "\n".join(
        f"[{k + 1}] " + " ".join(f"{y.real:.5f}{y.imag:+.5f}i" for y in Y[k : k + 5])
        for k in range(0, 16, 5)
    ),
    "mathematica csv": _lines('"{re:.5f} + {im:.5f}*I"').replace("+ -", "- "),
    "mathematica list": "{"
    + _lines("{re:.5f}`*^0 + {im:.5f} I", ",\n ").replace("+ -", "- ")
    + "}",
    "mathematica full form": _lines("Complex[{re:.5f}, {im:.5f}]"),
    "r table": '"im" "re"\n' + _lines('"{k}" {im:.5f} {re:.5f}'),
    "labelled rows": "Q," + _lines("{im:.5f}", ",") + "\nI," + _lines("{re:.5f}", ","),
    "matlab factor": "y =\n\n   1.0e-03 *\n\n" + _saved(1e3 * np.c_[Y.real, Y.imag], fmt="%.4f"),
    "savetxt": _saved(Y, header="taken at 15 dB"),
    "savetxt row": _saved(Y[None]),
    "savetxt columns": _saved(np.c_[Y.imag, Y.real], header="im re"),
}


@pytest.mark.parametrize("name", TEXTS)
def test_ways_of_writing_text_give_the_same_capture(name):
    Path("y.csv").write_bytes(TEXTS[name].encode())
    np.testing.assert_allclose(_read("y.csv"), Y[None], atol=1e-6)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "cp1252"]
)
def test_encodings_give_the_same_capture(encoding):
    Path("y.TXT").write_bytes(
        ("Größe in µV\r\nImaginärteil\tRealteil\r\n" + _lines("{im}\t{re}", "\r\n")).encode(
            encoding
        )
    )
    np.testing.assert_allclose(_read("y.TXT"), Y[None], atol=1e-6)


def _with_row(number, text):
    rows = ["re,im", *PLAIN.split("\n")]
    rows[number - 1] = text
    return "\n".join(rows)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (_with_row(6, "0.1,"), "row 6, column 2: the cell is missing"),
        (_with_row(2, ",0.1"), "row 2, column 1: the cell is missing"),
        (_with_row(17, "0.1"), "row 17, column 2: the cell is missing"),
        (_with_row(6, "NaN,0.1"), "row 6, column 1: 'NaN'"),
        (_with_row(2, "0.1,n/a"), "row 2, column 2: 'n/a'"),
        (_with_row(6, "#N/A,0.1"), "row 6, column 1: '#N/A'"),
        (_with_row(2, "(0.1234),0.1"), r"row 2, column 1: '\(0.1234\)'"),
        (_with_row(2, "0.1,0.1234 mV"), "row 2, column 2: '0.1234 mV'"),
        (_with_row(6, "0.1,0.2,0.3"), "row 6 has 3 numbers"),
        (_with_row(6, "1e99,0.1"), "too large"),
        (_with_row(6, ""), "row 6 is empty, so it has 15 samples, but the model takes 16"),
        (_with_row(2, "0.1,oops"), "row 2, column 2: 'oops'"),
        (_with_row(17, "oops,oops"), "row 17, column 1: 'oops'"),
        (_lines("{re:.5f}{im:+.5f}i", ",").replace(f"{Y[4].real:.5f}", "?x", 1), "row 1, column 5"),
        (_lines("{t:.0f},{re:.5f}"), "no imaginary part.*--columns skip,re"),
        ("re,im\n", "no numbers"),
        ("magnitude,phase\n" + PLAIN, "polar"),
        (_lines("{t:.1f},{re:.5f}"), "no imaginary part.*--columns skip,re"),
        (_lines("{re},{im},{im},{re}"), "--columns re,im,re,im"),
        ("\n".join(f"{k % 5 + 1},{k % 3 + 10}" for k in range(16)), "--decimal"),
        ("\n".join(f"1,{k % 3}34;2,{k % 5}67" for k in range(16)), "--decimal"),
        (_saved(np.tile(Y, (LENGTH, 1))), "--captures"),
    ],
)
def test_bad_or_ambiguous_text_is_refused_with_its_cause(text, cause):
    Path("y.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        _read("y.csv")


def test_flags_settle_what_is_ambiguous():
    Path("y.csv").write_text(_lines("{re},{im},{im},{re}"))
    np.testing.assert_allclose(_read("y.csv", columns=["skip", "skip", "im", "re"]), Y[None])
    Path("y.csv").write_text("\n".join(f"{k % 5 + 1},{k % 3 + 10}" for k in range(16)))
    assert _read("y.csv", decimal="point")[0, 1] == 2 + 11j
    np.save("y.npy", np.tile(Y, (LENGTH, 1)))
    np.testing.assert_array_equal(_read("y.npy", captures="rows")[3], Y)
    np.testing.assert_array_equal(_read("y.npy", captures="columns")[:, 3], Y)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".cf32", ".csv", ".txt"])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_writing_and_reading_loses_nothing(suffix, count):
    write_waveforms(Path("y" + suffix), CAPTURES[:count], "y")
    np.testing.assert_array_equal(_read("y" + suffix), CAPTURES[:count])


@pytest.mark.parametrize(
    "array", [CAPTURES.T, CAPTURES.astype(">c16"), np.stack([CAPTURES.real, CAPTURES.imag], -1)]
)
def test_many_captures_are_found_in_any_layout(array):
    np.save("y.npy", array)
    np.testing.assert_array_equal(_read("y.npy"), CAPTURES)


def _save_v73(name, arrays):
    with h5py.File(name, "w", userblock_size=512) as file:
        for key, array in arrays.items():
            file[key] = (
                np.atleast_2d(array)
                .T.astype("c16", order="C")
                .view([("real", "f8"), ("imag", "f8")])
            )


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("y.npz", lambda name, a: np.savez(name, **a)),
        ("y.mat", scipy.io.savemat),
        ("y.mat", _save_v73),
    ],
)
def test_a_variable_is_found_among_scalars_or_asked_for(name, save):
    save(name, {"rx": CAPTURES, "rate": 3.0})
    np.testing.assert_array_equal(_read(name), CAPTURES)
    save(name, {"rx": Y, "tx": 2 * Y})
    with pytest.raises(InputError, match=r"rx .*tx .*--variable"):
        _read(name)
    np.testing.assert_array_equal(_read(name, variable="tx")[0], 2 * Y)
    Path(name).write_bytes(Path(name).read_bytes()[:-150])
    with pytest.raises(InputError, match="truncated"):
        _read(name, variable="tx")


class _MakesAFolder:
    def __reduce__(self):
        return Path.mkdir, (Path("unpickled"),)


def test_pickles_are_never_loaded():
    np.save("y.npy", np.array([_MakesAFolder()] * 2))
    np.savez("y.npz", y=np.array([_MakesAFolder()] * 2))
    for name in ("y.npy", "y.npz"):
        with pytest.raises(InputError):
            _read(name)
    assert not Path("unpickled").exists()


def test_a_real_ramp_is_a_capture_unless_it_is_a_text_files_first_column():
    table = np.c_[np.arange(LENGTH), Y.real, np.linspace(-1, 1, LENGTH)]
    np.save("y.npy", table.T)
    np.savetxt("y.txt", table)
    wanted = Wanted((LENGTH,), is_complex=False)
    np.testing.assert_allclose(read_waveforms(Path("y.npy"), wanted), table.T, atol=1e-6)
    np.testing.assert_allclose(read_waveforms(Path("y.txt"), wanted), table.T[1:], atol=1e-6)


FRAMES = {
    "parts": pd.DataFrame(np.c_[Y.real, Y.imag]),
    "named": pd.DataFrame({"I": Y.real, "Q": Y.imag}),
    "complex": pd.DataFrame(Y),
    "series": pd.Series(Y),
    "wide": pd.DataFrame(Y[None]),
    "wide parts": pd.DataFrame([Y.real, Y.imag]),
    "times": pd.DataFrame(np.c_[Y.real, Y.imag], 0.3 * np.arange(LENGTH)),
    "dates": pd.DataFrame(
        np.c_[Y.real, Y.imag], pd.date_range("2020-01-01", periods=LENGTH, freq="ms")
    ),
}


@pytest.mark.parametrize("name", FRAMES)
@pytest.mark.parametrize(
    "options", [{}, {"index": False}, {"header": False}, {"sep": ";"}, {"quoting": 1}], ids=str
)
def test_whatever_pandas_writes_is_read(name, options):
    FRAMES[name].to_csv("y.csv", **options)
    np.testing.assert_allclose(_read("y.csv"), Y[None], atol=1e-6)


def test_a_title_may_stand_above_pandas_column_numbers():
    table = pd.DataFrame(np.stack([Y.real, Y.imag], 1)).to_csv()
    Path("y.csv").write_text("Bench capture\nOperator,B\n" + table)
    np.testing.assert_allclose(_read("y.csv"), Y[None], atol=1e-6)


@pytest.mark.parametrize(
    "pattern",
    [
        "{t:.1f},{re:.5f}",
        "{re},{im},{im}",
        "x,{k},{re},{im},{im},{re},",
        "{re},{im},{im},{re},{re}",
    ],
)
def test_a_hint_works_when_it_is_followed(pattern):
    Path("y.csv").write_text(_lines(pattern))
    with pytest.raises(InputError) as refusal:
        _read("y.csv")
    hint = re.search(r"--columns (\S+)", str(refusal.value))[1]
    assert _read("y.csv", columns=hint.split(",")).shape[1] == LENGTH


def _save_nested_v73(name):
    with h5py.File(name, "w", userblock_size=512) as file:

        def add(key, data, kind):
            file[key] = data
            file[key].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[key]

        file.create_group("capture").attrs["MATLAB_class"] = np.bytes_("struct")
        add("capture/I", Y.real[None], "single")
        add("capture/Q", Y.imag[None], "single")
        add("capture/note", np.array([[104], [105]], "u2"), "char")
        add("capture/none", np.zeros(2, "u8"), "double").attrs["MATLAB_empty"] = 1
        add("when", np.ones((6, 1), "u4"), "datetime").attrs["MATLAB_object_decode"] = 3
        stored = [y[None].astype("c16").view([("real", "f8"), ("imag", "f8")]) for y in CAPTURES]
        cells = [[add(f"#refs#/{k}", y, "double").ref] for k, y in enumerate(stored)]
        add("runs", np.array(cells, h5py.ref_dtype), "cell")


def _save_nested_v5(name):
    runs = np.empty((1, 3), object)
    runs[0] = list(CAPTURES)
    capture = {"I": Y.real, "Q": Y.imag, "note": "hi", "none": np.zeros((0, 0))}
    scipy.io.savemat(name, {"capture": capture, "runs": runs, "title": "text", "empty": []})


@pytest.mark.parametrize("save", [_save_nested_v5, _save_nested_v73])
def test_matlab_structs_cells_and_separate_parts_are_read(save):
    save("y.mat")
    np.testing.assert_array_equal(_read("y.mat", variable="capture.I,capture.Q")[0], Y)
    np.testing.assert_array_equal(_read("y.mat", variable="runs{2}")[0], CAPTURES[1])
    np.testing.assert_array_equal(_read("y.mat", variable="runs"), CAPTURES)
    with pytest.raises(InputError, match=r"capture\.I") as refusal:
        _read("y.mat")
    assert not re.search("note|none|when|title", str(refusal.value))


@pytest.mark.parametrize("number", ["f32", "f64", "i32", "i16", "i8", "u32", "u16", "u8"])
@pytest.mark.parametrize("order", ["<", ">"])
def test_every_sigmf_sample_type_is_read_as_a_recording_and_raw(number, order):
    bits, parts = int(number[1:]), np.c_[Y.real, Y.imag].astype(float).clip(-0.99, 0.99)
    stored = parts if number[0] == "f" else np.rint((parts + (number[0] == "u")) * 2 ** (bits - 1))
    stored.astype(f"{order}{number[0]}{bits // 8}").tofile("y.sigmf-data")
    kind = f"c{number}" + ("" if bits == 8 else {"<": "_le", ">": "_be"}[order])
    meta = {"global": {"core:datatype": kind, "core:version": "1.2.0"}, "annotations": []}
    Path("y.sigmf-meta").write_text(json.dumps(meta | {"captures": [{"core:sample_start": 0}]}))
    sigmf.sigmffile.fromfile("y.sigmf-meta").archive("packed.sigmf")
    Path("y.xyz").write_bytes(Path("y.sigmf-data").read_bytes())
    for found in (
        *map(_read, ["y.sigmf-meta", "y.sigmf-data", "packed.sigmf"]),
        _read("y.xyz", raw=kind),
    ):
        np.testing.assert_allclose(found[0], parts @ [1, 1j], atol=1e-6 + 2.0 ** (1 - bits))


@pytest.mark.parametrize("suffix", [".npy", ".mat", ".csv", ".cf32"])
def test_two_polarisations_of_any_length_are_one_capture(suffix):
    wanted = Wanted((2, 2048), True, any_length=True)
    write_waveforms(Path("y" + suffix), CAPTURES[None, :2], "y", in_turns=True)
    np.testing.assert_array_equal(read_waveforms(Path("y" + suffix), wanted), CAPTURES[None, :2])
    np.save("columns.npy", CAPTURES[:2].T)
    np.savetxt("named.txt", np.c_[CAPTURES[:2].real.T, CAPTURES[:2].imag.T], header="XI YI XQ YQ")
    for name in ("columns.npy", "named.txt"):
        np.testing.assert_array_equal(read_waveforms(Path(name), wanted), CAPTURES[None, :2])


@pytest.mark.parametrize(
    "options", [{}, {"sep": ";", "decimal": ","}, {"na_rep": "NA"}, {"quoting": 1}], ids=str
)
def test_a_long_table_with_dates_and_gaps_is_read_as_pandas_wrote_it(options):
    values = np.random.default_rng(0).normal(size=(20_000, 2))
    values[5::97, 1] = np.nan
    dates = pd.date_range("2020-01-01", periods=len(values), freq="s")
    lines = pd.DataFrame(values, dates, ["a", "b"]).to_csv(**options).splitlines()
    lines[9000:9000] = ["", "# " + lines[1], lines[0]]
    table = parse_table("\n".join(lines), gaps=True)
    np.testing.assert_array_equal(table.values, values)
    assert table.lines[[0, 8998, 8999, -1]].tolist() == [2, 9000, 9004, 20_004]


@pytest.mark.parametrize("cell", ["oops", "inf", "1_0", "(1.2345)"])
@pytest.mark.parametrize("gaps", [False, True])
def test_a_bad_cell_deep_in_a_long_table_is_named(cell, gaps):
    lines = ["0.5,1.5"] * 20_000
    lines[12_344] = f"0.5,{cell}"
    with pytest.raises(InputError, match="row 12345, column 2"):
        parse_table("\n".join(lines), gaps=gaps)


def test_a_pandas_series_with_a_gap_is_read(monkeypatch):
    monkeypatch.setattr(_blanks._log, "warning", pytest.fail)
    values = np.where(np.arange(LENGTH) == 5, np.nan, Y.real)
    pd.Series(values).to_csv("y.csv", index=False)
    np.testing.assert_allclose(read_data_set(Path("y.csv"), (LENGTH,)).y, values, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("y\n1.5\n2.5\n\n", "row 4 is taken as a missing"),
        ("y\n1.5\n\n2.5\n3.5\n", "row 3 is not taken"),
    ],
)
def test_an_empty_row_that_may_be_either_is_reported(text, said, monkeypatch):
    lines = []
    monkeypatch.setattr(_blanks._log, "warning", lines.append)
    Path("y.csv").write_text(text)
    read_data_set(Path("y.csv"), (3,))
    assert len(lines) == 1 and said in lines[0]


@pytest.mark.parametrize(
    ("text", "decimal", "expected"),
    [
        ("25.842;1,5\n950;2,25\n-1.200;3", None, [25842, 950, -1200]),
        ("25.842;1\n1.250,5;1\n3;1", None, [25842, 1250.5, 3]),
        ("25.842\n1.234.567\n3", None, [25842, 1234567, 3]),
        ("25.842;1\n1.234.567;2", "comma", [25842, 1234567]),
        ('"25,842",1\n"1,250.5",2\n"1,234,567",3', None, [25842, 1250.5, 1234567]),
        ("25.842;1,5\n0.125;2,5", None, [25.842, 0.125]),
        ("Firmware;2.1\na;b\n25,842;1\n0,125;2", None, [25.842, 0.125]),
        ("Gain;2,5\na;b\n25.842;1\n0.125;2", None, [25.842, 0.125]),
        ("25.842,1.250\n13.500,2.750", None, [25.842, 13.5]),
        ("100,200,300", None, [100]),
        ("25\xa0842;1,5\n1\u202f234\u202f567,5;2", None, [25842, 1234567.5]),
        ("25842, 1.5\n950, 2.5", None, [25842, 950]),
        ("0.5\n1\n1.125", None, [0.5, 1, 1.125]),
        ("2500\n1\n1.125", None, [2500, 1, 1.125]),
        ("1\t0.5\n1.125\t2", None, [1, 1.125]),
        ("1,2,3\n1.125,3,4", None, [1, 1.125]),
        ("25.842\t1\n13.500\t2", None, [25.842, 13.5]),
        ("0\n25.842\n13.500", None, [0, 25.842, 13.5]),
        ("3,000.6\n661.0", None, [3000.6, 661]),
        ("1'002.8;1\n1\u2019234\u2019567;2", None, [1002.8, 1234567]),
        ("y\n2,757\n661", "point", [2757, 661]),
        ("y\n3,001\n2,757", "point", [3001, 2757]),
        ("3,101\n2,757", "point", [3, 2]),
        ("2500.0\n1.25", "comma", [2500, 1.25]),
        ("1.5,2\n2.5,3", "comma", [1.5, 2.5]),
        ("2,5;1\n1,25;2", "point", [2.5, 1.25]),
        ("6.096;0,0\n3.158;0,5", "point", [6.096, 3.158]),
        ("6.096;0,0\n3.158;0,5", "comma", [6096, 3158]),
        ('y,sigma\n"1,335",26.3\n611,27.1', None, [1335, 611]),
        ("y\n1.234\n0\n2.345", None, [1.234, 0, 2.345]),
    ],
)
def test_a_mark_of_thousands_is_told_by_the_other_numbers(text, decimal, expected, monkeypatch):
    monkeypatch.setattr(_marks._log, "warning", pytest.fail)
    Path("y.csv").write_bytes(text.encode())
    assert parse_table(read_text(Path("y.csv")), decimal).values[:, 0].tolist() == expected


def test_one_decimal_comma_tells_the_thousands_of_a_long_table():
    lines = ["25.842;3"] * 2000
    lines[1234] = "25.842;3,5"
    with pytest.raises(InputError, match="--decimal"):
        parse_table("\n".join(lines))
    lines[777] = "950;3"
    assert set(parse_table("\n".join(lines)).values[:, 0]) == {25842, 950}


@pytest.mark.parametrize(
    "text", ["2500.0\n1.125", "2,5;1\n1.125;2", "0.5\t1.125\n1.5\t2.125", "1,293.15\n2,294.51"]
)
def test_a_table_that_contradicts_the_flag_is_refused(text):
    with pytest.raises(InputError, match="against --decimal"):
        parse_table(text, "point" if ";" in text else "comma")


@pytest.mark.parametrize(
    "text",
    [
        "25.842\n950",
        "25.842;1\n950;2",
        "25.842\t950",
        "25.842\n" * 700 + "950\n" + "25.842\n" * 700,
        "25.842;1\n" * 700 + "950;1\n" + "25.842;1\n;1\n" * 700,
    ],
    ids=["column", "table", "row", "long", "gaps"],
)
def test_a_point_beside_whole_numbers_needs_the_flag(text):
    with pytest.raises(InputError, match=r"row 1: the point in 25\.842 .* --decimal comma"):
        parse_table(text, gaps=True)
    for decimal, expected in (("point", 25.842), ("comma", 25842)):
        values = parse_table(text, decimal, gaps=True).values
        assert set(values[values > 2]) == {expected, 950}


def test_one_decimal_point_settles_a_long_table():
    lines = ["1.125", "3"] * 1000
    lines[1234] = "0.5"
    assert set(parse_table("\n".join(lines)).values[:, 0]) == {1.125, 3, 0.5}
    with pytest.raises(InputError, match="against --decimal comma"):
        parse_table("\n".join(lines), "comma")


def test_spaces_within_a_number_are_named():
    with pytest.raises(InputError, match="row 2, column 2: '1 002.8' may be one number"):
        parse_table("t;y\n0.1;1 002.8\n0.2;950.5\n0.3;940.5")


def test_a_short_row_does_not_make_thousands_of_pairs():
    with pytest.raises(InputError, match="--decimal"):
        parse_table("1,120.5\n2,130.5\n3\n4,150.5", gaps=True)


def test_pandas_numbers_above_several_columns_are_no_readings():
    pd.DataFrame(np.c_[Y.real, Y.imag]).to_csv("y.csv", index=False)
    np.testing.assert_allclose(_read("y.csv"), Y[None], atol=1e-6)
    np.testing.assert_allclose(read_data_set(Path("y.csv"), (LENGTH,), "re,im").y, Y, atol=1e-6)
    assert read_data_set(Path("y.csv"), (LENGTH, 2)).y[0, 0] == pytest.approx(Y[0].real)
    assert read_data_set(Path("y.csv"), (LENGTH + 1,), "re,im").y[0] == 1j


def test_a_point_that_may_part_thousands_is_reported(monkeypatch):
    said, text = [], "25.842;1\n13.500;2"
    monkeypatch.setattr(_marks._log, "warning", said.append)
    assert parse_table(text).values[0, 0] == parse_table(text, "point").values[0, 0] == 25.842
    assert len(said) == 1 and "row 1: 25.842" in said[0] and "--decimal comma" in said[0]


@pytest.mark.parametrize(
    ("text", "is_reported"),
    [("0\n1.5\n2.5\n", True), ("0.0\n1.5\n2.5\n", False), ("0\n1.5\n2\n", False)],
)
def test_a_zero_that_may_head_a_short_column_is_reported(text, is_reported, monkeypatch):
    said = []
    monkeypatch.setattr(_blanks._log, "warning", said.append)
    Path("y.csv").write_text(text)
    assert read_data_set(Path("y.csv"), (3,)).y[0] == 0
    assert read_waveforms(Path("y.csv"), Wanted((3,), False))[0, 0] == 0
    assert len(said) == 2 * is_reported and all("pandas' heading" in line for line in said)


def test_pandas_heading_is_no_sample_of_a_capture_of_any_length(monkeypatch):
    monkeypatch.setattr(_blanks._log, "warning", lambda text: None)
    pd.Series(Y).to_csv("y.csv", index=False)
    np.testing.assert_allclose(_read("y.csv", any_length=True), Y[None], atol=1e-6)


def test_a_column_that_starts_and_ends_with_text_is_not_passed_over():
    lines = [f"{k},{k / 7 if 0 < k < 19 else 'n.d.'}" for k in range(20)]
    with pytest.raises(InputError, match="row 20, column 2"):
        parse_table("\n".join(lines))


@pytest.mark.parametrize("text", ["+19.960,+14.117,-8.911", "y,σ\n3.7,1", "t (μs),U\n5,2"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
def test_the_encoding_of_a_very_short_text_is_found(text, encoding):
    Path("y.csv").write_bytes(text.encode(encoding))
    assert read_text(Path("y.csv")) == text
