"""MATLAB files up to version 7. SciPy reads them, once their structure is known to be sound and in bounds."""

from __future__ import annotations

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from isdg_opt.io import limits
from isdg_opt.io.array_files.stored import OBJECT_REMEDY, Budget, Unreadable, cell_array, text_rows

_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_COMPLEX = 0x800


def read_matlab(content: bytes, source: str) -> dict[str, Any]:
    """The variables of a MAT-file of version 5 to 7."""
    order = "<" if content[126:128] == b"IM" else ">"
    budget = Budget(source)
    variables: dict[str, Any] = {}
    for kind, data in _elements(memoryview(content)[128:], order, padded=False):
        if kind == _COMPRESSED:
            kind, data = _inflate(data, order, budget)
        if kind != _MATRIX:
            raise ValueError("a variable is not a matrix")
        name, category = _inspect(data, order, budget, 1)
        if name and category in (_OBJECT, _FUNCTION, _OPAQUE):
            variables[name] = Unreadable(OBJECT_REMEDY)
        elif name:
            alone = io.BytesIO(b"".join([content[:128], struct.pack(f"{order}II", kind, len(data)), data]))
            with warnings.catch_warnings():
                # SciPy only warns of a variable that it could not read.
                warnings.filterwarnings("error", "Unreadable variable")
                variables[name] = _convert(scipy.io.loadmat(alone)[name])
    return variables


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
    shape = [1] if category == _OPAQUE else np.frombuffer(next(parts)[1], f"{order}u4")[:33].tolist()
    if not shape:
        raise ValueError("a variable has no dimensions")
    name = bytes(next(parts)[1]).decode("latin-1")
    if level == 1 and (not name or category in (_OBJECT, _FUNCTION, _OPAQUE)):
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


def _convert(value: Any) -> Any:
    if scipy.sparse.issparse(value):
        value = scipy.sparse.csc_array(value)
        value.check_format(full_check=True)
        return value.toarray()
    if type(value) is not np.ndarray:
        return Unreadable(OBJECT_REMEDY)
    if value.dtype.names:
        structs = [{name: _convert(item[name]) for name in value.dtype.names} for item in value.flat]
        return structs[0] if len(structs) == 1 else cell_array(structs, value.shape)
    if value.dtype == object:
        return cell_array([_convert(item) for item in value.flat], value.shape)
    return text_rows(value.ravel().tolist()) if value.dtype.kind == "U" else value
