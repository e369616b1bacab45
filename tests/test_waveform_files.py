import io
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from paladmm import InputError
from paladmm.files._layout import Wanted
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
    "savetxt": _saved(Y, header="taken at 15 dB"),
    "savetxt row": _saved(Y[None]),
    "savetxt columns": _saved(np.c_[Y.imag, Y.real], header="im re"),
}


@pytest.mark.parametrize("name", TEXTS)
def test_ways_of_writing_text_give_the_same_capture(name):
    Path("y.csv").write_bytes(TEXTS[name].encode())
    np.testing.assert_allclose(_read("y.csv"), Y[None], atol=1e-6)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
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
        (_with_row(6, ""), "15 samples, but the model takes 16"),
        (_with_row(2, "0.1,oops"), "15 samples.*above row 3 was read as headings"),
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
