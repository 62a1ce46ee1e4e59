"""Named arrays in MATLAB's ``.mat`` and NumPy's ``.npz`` files."""

from __future__ import annotations

import io
import numbers
import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.io import limits
from isdg_opt.io.array_files.stored import Budget, Unreadable, Variable, cell_array
from isdg_opt.io.atomic import write_atomic
from isdg_opt.io.files import PathLike, as_path, open_archive, read_bytes, reading
from isdg_opt.model.arrays import Array

SUFFIXES = (".mat", ".npz")
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")
_PICKLED = "It is pickled, and reading that could run code. Save one plain array a name, such as B1 and B2."


def read_variables(path: Path) -> dict[str, Variable]:
    """A file's variables, in the forms of ``stored``."""
    content = read_bytes(path, limits.MAX_FILE_BYTES)
    numpy = path.suffix.lower() == ".npz"
    with reading(str(path), "a NumPy .npz file" if numpy else "a MAT-file"):
        return _read_npz(content, str(path)) if numpy else _read_mat(content, path)


def save_matrices(path: PathLike, values: Mapping[str, object]) -> None:
    """Write arrays, numbers, strings, and lists or mappings of them. A None is left out.

    In a ``.mat`` file a list is a cell array, so that ``R[i][j]`` is ``R{i}{j}``, and a mapping is a struct.
    An ``.npz`` file has neither, so their items are named ``B1``, ``R1_2`` and ``name_key``.
    A list of numbers is a vector in both.
    """
    path = as_path(path)
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"Cannot write matrices to {path}. End its name with .mat or .npz.")
    content = io.BytesIO()
    if suffix == ".mat":
        import scipy.io

        scipy.io.savemat(content, _for_matlab(values, ""), long_field_names=True, do_compression=True)
    else:
        with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, array in _flat(values, ""):
                if f"{name}.npy" in archive.NameToInfo:
                    raise InputError(f"Two arrays would both be named {name}. Rename one.")
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
    write_atomic(path, content.getvalue())


def _read_mat(content: bytes, path: Path) -> dict[str, Variable]:
    # SciPy's reader is slow to import, and most runs never need it.
    from isdg_opt.io.array_files.hdf5 import read_hdf5
    from isdg_opt.io.array_files.matlab import read_matlab, read_version_4
    from isdg_opt.io.array_files.objects import object_names, read_objects

    # Version 4 begins with a small number, and later ones with text.
    if 0 in content[:4]:
        return read_version_4(content, str(path))
    if content[126:128] not in (b"IM", b"MI"):
        raise InputError(f"{path} is not a MAT-file. Save it in MATLAB or Octave with save -v7.")
    variables = (read_hdf5 if content[512:516] == b"\x89HDF" else read_matlab)(content, str(path))
    names = object_names(variables)
    return variables | read_objects(path, names) if names else variables


def _read_npz(content: bytes, source: str) -> dict[str, Variable]:
    archive, budget = open_archive(content, source), Budget(source)
    variables: dict[str, Variable] = {}
    for member in archive.infolist():
        with archive.open(member) as file:
            old = np.lib.format.read_magic(file) == (1, 0)
            header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            shape, _, dtype = header(file)
            budget.take_numbers(shape, dtype.itemsize)
            file.seek(0)
            value = Unreadable(_PICKLED) if dtype.hasobject else _from_numpy(np.lib.format.read_array(file))
            variables[member.filename.removesuffix(".npy")] = value
    return variables


def _from_numpy(array: Array) -> Variable:
    if array.dtype.names:
        return {name: _from_numpy(array[name]) for name in array.dtype.names}
    if array.dtype.kind not in "US":
        return array
    text = array.astype(str)
    return text.astype(object) if text.ndim else text.item()


def _items(values: Mapping[str, object]) -> Iterator[tuple[str, object]]:
    for name, value in values.items():
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            raise InputError(f"{name!r} cannot name a variable. Use a letter, then letters, digits and _.")
        if value is not None:
            yield name, value


def _is_list(value: object, of: type) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(item, of) for item in value)


def _plain(value: object, name: str) -> Array:
    array = np.empty((0, 0)) if value is None else np.asarray(value)
    if array.dtype.kind not in "biufcU":
        raise InputError(f"{name} is neither numbers nor text, so it cannot be saved.")
    return array


def _for_matlab(value: object, name: str) -> object:
    if isinstance(value, Mapping):
        return {key: _for_matlab(item, key) for key, item in _items(value)}
    if isinstance(value, list | tuple) and not _is_list(value, numbers.Number):
        return cell_array([_for_matlab(item, name) for item in value])
    array = _plain(value, name)
    # MATLAB's integers would round whatever they are multiplied with.
    return array.astype(float) if array.dtype.kind in "iu" else array


def _flat(value: object, name: str) -> Iterator[tuple[str, Array]]:
    if isinstance(value, Mapping):
        for key, item in _items(value):
            yield from _flat(item, f"{name}_{key}" if name else key)
    elif isinstance(value, list | tuple) and not (_is_list(value, numbers.Number) or _is_list(value, str)):
        for k, item in enumerate(value, start=1):
            yield from _flat(item, f"{name}_{k}" if name[-1].isdigit() else f"{name}{k}")
    else:
        yield name, _plain(value, name)
