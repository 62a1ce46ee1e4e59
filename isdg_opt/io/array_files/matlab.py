"""MATLAB files up to version 7. SciPy reads them, once their structure is known to be sound and in bounds."""

from __future__ import annotations

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator

import numpy as np
import scipy.io
import scipy.sparse

from isdg_opt.errors import InputError
from isdg_opt.io import limits
from isdg_opt.io.array_files.stored import (
    OBJECT,
    UNKNOWN_OBJECT,
    Budget,
    Variable,
    cell_array,
    damaged,
    text_rows,
)

_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_COMPLEX = 0x800
_MOST_AXES = 33  # one more than SciPy reads


def read_matlab(content: bytes, source: str) -> dict[str, Variable]:
    """The variables of a MAT-file of version 5 to 7."""
    order = "<" if content[126:128] == b"IM" else ">"
    budget = Budget(source)
    variables: dict[str, Variable] = {}
    for kind, data in _elements(memoryview(content)[128:], order, padded=False):
        if kind == _COMPRESSED:
            kind, data = _inflate(data, order, budget)
        if kind != _MATRIX:
            raise ValueError("a variable is not a matrix")
        name, category = _inspect(data, order, budget, 1)
        if name and category in (_OBJECT, _FUNCTION, _OPAQUE):
            variables[name] = OBJECT if category == _OPAQUE else UNKNOWN_OBJECT
        elif name:
            alone = io.BytesIO(b"".join([content[:128], struct.pack(f"{order}II", kind, len(data)), data]))
            variables[name] = _load(alone, name, order, source)
        else:
            # The nameless last variable is a small MAT-file of its own, which holds what is in the objects.
            stored = list(_elements(data, order))[-1][1] if data else data
            for _, inner in _elements(stored[8:], order, padded=False):
                _inspect(inner, order, budget, 2)
    return variables


def read_version_4(content: bytes, source: str) -> dict[str, Variable]:
    """The variables of a MAT-file of version 4, which has only matrices and text, and no compression."""
    budget = Budget(source)
    return {name: from_scipy(value, budget) for name, value in scipy.io.loadmat(io.BytesIO(content)).items()}


def _load(file: io.BytesIO, name: str, order: str, source: str) -> Variable:
    try:
        value = scipy.io.loadmat(file, uint16_codec="utf-16-le" if order == "<" else "utf-16-be")[name]
        # In place of a variable that it could not read, SciPy returns the reason.
        return damaged(ValueError(value)) if isinstance(value, str) else from_scipy(value, Budget(source))
    except InputError:
        raise
    except Exception as error:
        return damaged(error)


def _elements(data: memoryview, order: str, *, padded: bool = True) -> Iterator[tuple[int, memoryview]]:
    """The type and the contents of each tagged element."""
    start = 0
    while start < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        if kind >> 16:
            yield kind & 0xFFFF, data[start + 4 : start + 4 + min(kind >> 16, 4)]
            start += 8
            continue
        if start + 8 + size > len(data):
            raise ValueError("it ends inside a variable")
        yield kind, data[start + 8 : start + 8 + size]
        start += 8 + size + (-size % 8 if padded else 0)


def _inflate(data: memoryview, order: str, budget: Budget) -> tuple[int, memoryview]:
    stream = zlib.decompressobj()
    kind, size = struct.unpack(f"{order}II", stream.decompress(data, 8))
    limits.require_unpacked(budget.size + size, budget.source)
    return kind, memoryview(stream.decompress(stream.unconsumed_tail, size + 1)[:size])


def _inspect(data: memoryview, order: str, budget: Budget, level: int) -> tuple[str, int]:
    """A matrix's name and class. SciPy trusts declared sizes and types, and crashes on wrong ones."""
    limits.require_nesting(level, budget.source)
    budget.take(arrays=1)
    if not data:
        return "", 0
    parts = _elements(data, order)
    flags = next(parts)[1]
    if len(flags) != 8:
        raise ValueError("a variable's flags are damaged")
    category = struct.unpack_from(f"{order}I", flags)[0]
    halves, category = 1 + bool(category & _COMPLEX), category & 0xFF
    shape = [1] if category == _OPAQUE else np.frombuffer(next(parts)[1], f"{order}u4")[:_MOST_AXES].tolist()
    if not shape:
        raise ValueError("a variable has no dimensions")
    name = bytes(next(parts)[1]).decode("latin-1")
    if level == 1 and (not name or category in (_OBJECT, _FUNCTION)):
        budget.take(size=len(data))
        return name, category
    leading = {_CELL: 0, _STRUCT: 2, _OBJECT: 3, _SPARSE: 2 + halves, _FUNCTION: 0, _OPAQUE: 2}
    plain = [next(parts) for _ in range(leading.get(category, halves))]
    if any(kind not in _DATA_TYPES for kind, _ in plain):
        raise ValueError("a variable has an unknown data type")
    children = math.prod(shape) if category in (_CELL, _FUNCTION, _OPAQUE) else 0
    if category in (_STRUCT, _OBJECT):
        fields = len(plain[-1][1]) // max(struct.unpack(f"{order}i", plain[-2][1])[0], 1)
        children = math.prod(shape) * fields
        budget.take(arrays=math.prod(shape) + fields)
    budget.take_numbers(shape)
    for kind, part in parts:
        if kind != _MATRIX:
            raise ValueError("a variable has stray data")
        _inspect(part, order, budget, level + 1)
        children -= 1
    if children:
        raise ValueError("a variable does not have its declared size")
    return name, category


def from_scipy(
    value: object, budget: Budget, convert: Callable[[object], Variable] | None = None
) -> Variable:
    """A value as SciPy and mat-io return it, in the forms of ``stored``. ``convert`` is for what it holds."""
    convert = convert or (lambda item: from_scipy(item, budget))
    if scipy.sparse.issparse(value):
        budget.take_numbers(value.shape)  # type: ignore[attr-defined]
        matrix = scipy.sparse.csc_array(value)
        matrix.check_format(full_check=True)
        return matrix.toarray()
    if type(value) is not np.ndarray:
        return OBJECT if isinstance(value, scipy.io.matlab.MatlabOpaque) else UNKNOWN_OBJECT
    if value.dtype.names:
        structs = [{name: convert(item[name]) for name in value.dtype.names} for item in value.flat]
        return structs[0] if len(structs) == 1 else cell_array(structs, value.shape)
    if value.dtype == object:
        return cell_array([convert(item) for item in value.flat], value.shape)
    return text_rows(value.ravel().tolist()) if value.dtype.kind == "U" else value
