"""The named arrays in .npz and .mat files, those inside MATLAB's structs and cells too.

They are named as MATLAB would index them: `capture.y`, `runs(2).y`, `data{3}`.
"""

import contextlib
import functools
import math
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from paladmm.base._errors import InputError

from ._arrays import Shape, decoding, npy_header, require_size
from ._atomic import atomic_file
from ._guard import note_read

BUNDLE_SUFFIXES = (".npz", ".mat")
_MATLAB_NUMBERS = {"double", "single"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}
_DEEPEST = 16
_MOST = 100_000
_LISTED = 12
_PARTS = (("i", "q"), ("re", "im"), ("real", "imag"))


class Variable(NamedTuple):
    shape: Shape
    fetch: Callable[[], np.ndarray]

    def read(self) -> np.ndarray:
        require_size(self.shape)
        return self.fetch()


Found = Iterator[tuple[str, Variable]]


@contextlib.contextmanager
def open_variables(path: Path) -> Iterator[dict[str, Variable]]:
    """Yields a file's arrays, but no text, objects or empty ones. Nothing is ever unpickled."""
    note_read(path)
    suffix = path.suffix.lower()
    with decoding(suffix), contextlib.ExitStack() as stack:
        if suffix == ".npz":
            found = _in_archive(stack.enter_context(zipfile.ZipFile(path)))
        else:
            import h5py

            is_new = h5py.is_hdf5(path)
            found = (
                _in_hdf5(stack.enter_context(h5py.File(path)), "", 0) if is_new else _in_v5(path)
            )
        variables = {}
        for name, variable in found:
            if math.prod(variable.shape):
                variables[name] = variable
            if len(variables) > _MOST:
                raise InputError(f"it holds more than {_MOST:,} arrays")
        yield variables


def _in_archive(archive: zipfile.ZipFile) -> Found:
    def fetch(name: str) -> np.ndarray:
        with archive.open(name) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as file:
                shape, dtype = npy_header(file)
            if dtype.kind in "biufc":
                yield name.removesuffix(".npy"), Variable(shape, functools.partial(fetch, name))


def _in_v5(path: Path) -> Found:
    """Reads one variable at a time, as SciPy stumbles over a file with a string or an object."""
    import scipy.io
    import scipy.sparse

    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 0:
            parts = [(name, path) for name, *_ in scipy.io.whosmat(file)]
        else:
            parts = scipy.io.matlab.varmats_from_mat(file)
    for name, part in parts:
        if name in ("None", "") or name.startswith("__"):
            continue
        ((_, shape, kind),) = (entry for entry in scipy.io.whosmat(part) if entry[0] == name)

        def fetch(name: str = name, part: Any = part) -> Any:
            found = scipy.io.loadmat(part, variable_names=[name])[name]
            return found.toarray() if scipy.sparse.issparse(found) else found

        if kind in (*_MATLAB_NUMBERS, "sparse"):
            yield name, Variable(shape, fetch)
        elif kind in ("struct", "cell"):
            yield from _in_loaded(fetch(), name, 0)


def _in_loaded(value: Any, name: str, depth: int) -> Found:
    if hasattr(value, "toarray"):  # a sparse matrix
        yield name, Variable(value.shape, value.toarray)
    if type(value) is not np.ndarray or depth > _DEEPEST:  # objects and handles are subclasses
        return
    if value.dtype.kind in "iufc":
        yield name, Variable(value.shape, lambda: value)
    elif value.dtype.names:
        for number, element in enumerate(value.flatten("F"), 1):
            for field in value.dtype.names:
                index = f"({number})" if value.size > 1 else ""
                yield from _in_loaded(element[field], f"{name}{index}.{field}", depth + 1)
    elif value.dtype.kind == "O":
        for number, element in enumerate(value.flatten("F"), 1):
            yield from _in_loaded(element, f"{name}{{{number}}}", depth + 1)


def _in_hdf5(item: Any, name: str, depth: int) -> Found:
    import h5py

    kind = np.bytes_(item.attrs.get("MATLAB_class", "")).decode()
    if depth > _DEEPEST or {"MATLAB_empty", "MATLAB_object_decode"} & set(item.attrs):
        return
    if "MATLAB_sparse" in item.attrs:
        yield from _sparse_in_hdf5(item, name)
    elif isinstance(item, h5py.Group):
        for key in item if kind in ("", "struct") else ():
            if key.startswith("#") or not isinstance(item.get(key, getlink=True), h5py.HardLink):
                continue
            child = item[key]
            if _holds_references(child) and "MATLAB_class" not in child.attrs:  # a struct array
                for number, reference in enumerate(child[()].flat, 1):
                    yield from _in_hdf5(item.file[reference], f"{name}({number}).{key}", depth + 1)
            else:
                yield from _in_hdf5(child, f"{name}.{key}" if name else key, depth + 1)
    elif not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
        return
    elif _holds_references(item):
        for number, reference in enumerate(item[()].flat, 1):
            yield from _in_hdf5(item.file[reference], f"{name}{{{number}}}", depth + 1)
    elif (kind or "double") in _MATLAB_NUMBERS and item.dtype.kind in "iufcV" and item.shape:

        def fetch() -> np.ndarray:
            stored = item[()].T  # MATLAB stores columns first
            return stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored

        yield name, Variable(item.shape[::-1], fetch)


def _sparse_in_hdf5(group: Any, name: str) -> Found:
    """Yields a real matrix that MATLAB has stored by columns."""
    import h5py

    keys = ("data", "ir", "jc")
    if not all(isinstance(group.get(key, getlink=True), h5py.HardLink) for key in keys):
        return
    parts = [group[key] for key in keys]
    if any(part.external or part.is_virtual or part.dtype.kind not in "iuf" for part in parts):
        return
    shape = int(group.attrs["MATLAB_sparse"]), len(parts[2]) - 1

    def fetch() -> np.ndarray:
        require_size((max(part.size for part in parts),))
        values, rows, starts = (part[()].ravel() for part in parts)
        dense = np.zeros(shape)
        dense[rows, np.arange(shape[1]).repeat(np.diff(starts).astype(int))] = values
        return dense

    yield name, Variable(shape, fetch)


def _holds_references(item: Any) -> bool:
    import h5py

    is_data = isinstance(item, h5py.Dataset) and item.size <= _MOST
    return is_data and h5py.check_ref_dtype(item.dtype) is not None


def read_variable(path: Path, wanted: str | None) -> np.ndarray:
    """Returns the named array, or the only one. Real ones named I,Q are parts; others stack."""
    with open_variables(path) as variables:
        names = [name.strip() for name in wanted.split(",")] if wanted else _obvious(variables)
        parts = [_named(variables, name) for name in names]
    if len(parts) == 1:
        return parts[0]
    parts = [np.atleast_1d(part.squeeze()) for part in parts]
    if len({part.shape for part in parts}) > 1:
        raise InputError(f"{', '.join(names)} differ in shape: {[part.shape for part in parts]}")
    if not any(map(np.iscomplexobj, parts)):
        if len(parts) % 2:
            raise InputError("--variable takes complex arrays, or real and imaginary parts in turn")
        parts = [
            real + 1j * imaginary for real, imaginary in zip(parts[::2], parts[1::2], strict=True)
        ]
    return parts[0] if len(parts) == 1 else np.stack(parts)


def read_number(path: Path, names: tuple[str, ...]) -> float | None:
    """Returns the first single number with one of these names, in any case and in any struct."""
    with open_variables(path) as variables:
        for name, variable in variables.items():
            if name.lower().rpartition(".")[2] in names and math.prod(variable.shape) == 1:
                return float(variable.read().real.item())
    return None


def _listing(variables: Mapping[str, Variable]) -> str:
    largest = sorted(variables, key=lambda name: -math.prod(variables[name].shape))[:_LISTED]
    more = f" and {len(variables) - _LISTED} more" if len(variables) > _LISTED else ""
    return ", ".join(f"{name} {variables[name].shape}" for name in largest) + more or "none"


def _obvious(variables: Mapping[str, Variable]) -> list[str]:
    names = [name for name, variable in variables.items() if math.prod(variable.shape) != 1]
    if not names:
        raise InputError("it holds no numeric array")
    by_ending = {name.lower().rpartition(".")[2]: name for name in names}
    for pair in _PARTS:
        if len(names) == 2 and set(pair) == set(by_ending):
            return [by_ending[part] for part in pair]
    if len(names) > 1:
        raise InputError(
            f"it holds several arrays ({_listing(variables)}); pick one with --variable NAME, "
            f"or a real and an imaginary part with --variable NAME,NAME"
        )
    return names


def _named(variables: Mapping[str, Variable], name: str) -> np.ndarray:
    """Returns a named array. A cell or struct array of equal vectors gives one of them a row."""
    if name in variables:
        return variables[name].read()
    members = [v for key, v in variables.items() if re.sub(r"[({]\d+[)}]", "", key) == name]
    if not members or len({math.prod(member.shape) for member in members}) > 1:
        raise InputError(f"it has no numeric array {name!r}; it has: {_listing(variables)}")
    require_size((len(members), *members[0].shape))
    return np.stack([member.read().squeeze() for member in members])


def require_storable(path: Path, names: Iterable[str]) -> None:
    for name in names if path.suffix.lower() == ".mat" else ():
        if not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII):
            raise InputError(
                f"MATLAB allows no variable named {name!r}; write a .npz, or rename it"
            )


def write_variables(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    require_storable(path, arrays)
    with atomic_file(path) as file:
        if path.suffix.lower() == ".npz":
            # np.savez would take names such as `file` for its own arguments.
            with zipfile.ZipFile(file, "w") as archive:
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
        else:
            import scipy.io

            scipy.io.savemat(file, dict(arrays), oned_as="column")
