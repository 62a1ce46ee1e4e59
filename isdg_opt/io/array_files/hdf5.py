"""MATLAB files of version 7.3, which are HDF5 with every array transposed."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
import scipy.sparse

from isdg_opt.errors import InputError
from isdg_opt.io import limits
from isdg_opt.io.array_files.stored import OBJECT_REMEDY, Budget, Unreadable, cell_array, text_rows
from isdg_opt.io.extras import require

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_CLASSES = frozenset({"double", "single", "logical", "char", "cell", "struct", "canonical empty", *_INTEGERS})


def read_hdf5(content: bytes, source: str) -> dict[str, Any]:
    """The variables of a MAT-file of version 7.3. Nothing outside the file is followed."""
    reader = _Reader(source)
    with reader.h5py.File(io.BytesIO(content), "r") as file:
        return reader.members(file, 1)


class _Reader:
    def __init__(self, source: str) -> None:
        self.h5py = require("h5py", "hdf5")
        self.source = source
        self.budget = Budget(source)

    def members(self, group: Any, level: int) -> dict[str, Any]:
        return {name: self.value(self._child(group, name), level) for name in group if name[0] != "#"}

    def value(self, node: Any, level: int) -> Any:
        limits.require_nesting(level, self.source)
        self.budget.take(arrays=1)
        kind = _matlab_class(node)
        if kind and kind not in _CLASSES:
            return Unreadable(OBJECT_REMEDY)
        if isinstance(node, self.h5py.Group):
            return self._sparse(node) if "MATLAB_sparse" in node.attrs else self._struct(node, level)
        if node.attrs.get("MATLAB_empty"):
            return "" if kind == "char" else np.empty((0, 0))
        if self._holds_references(node):
            limits.require_count(node.size, limits.MAX_VARIABLES, "arrays", self.source, "Save plain arrays.")
            cells = self._read(node).T
            return cell_array([self.value(node.file[cell], level + 1) for cell in cells.flat], cells.shape)
        if node.dtype.names == ("real", "imag"):
            return Unreadable("It is complex. Give real numbers.")
        if not kind or node.dtype.kind not in "iuf":
            return Unreadable("It was not written as a MATLAB array. Save it again from MATLAB.")
        array = self._read(node).T
        if kind == "char":
            return text_rows(
                [row.astype("<u2").tobytes().decode("utf-16-le") for row in np.atleast_2d(array)]
            )
        return array

    def _struct(self, group: Any, level: int) -> Any:
        fields = self.members(group, level + 1)
        # A struct array keeps each field as references with no class of their own.
        if not fields or not all(
            self._holds_references(group[k]) and not _matlab_class(group[k]) for k in fields
        ):
            return fields
        shape = next(iter(fields.values())).shape
        return cell_array([{k: cells[at] for k, cells in fields.items()} for at in np.ndindex(shape)], shape)

    def _sparse(self, group: Any) -> Any:
        parts = {
            name: self._read(self._child(group, name)).ravel()
            for name in ("data", "ir", "jc")
            if name in group
        }
        shape = int(group.attrs["MATLAB_sparse"]), len(parts["jc"]) - 1
        self.budget.take_numbers(shape)
        if "data" not in parts:
            return np.zeros(shape)
        matrix = scipy.sparse.csc_array(
            (parts["data"], parts["ir"].astype(int), parts["jc"].astype(int)), shape
        )
        matrix.check_format(full_check=True)
        return matrix.toarray()

    def _holds_references(self, node: Any) -> bool:
        return isinstance(node, self.h5py.Dataset) and self.h5py.check_ref_dtype(node.dtype) is not None

    def _child(self, group: Any, name: str) -> Any:
        if not isinstance(group.get(name, getlink=True), self.h5py.HardLink):
            raise self._elsewhere()
        return group[name]

    def _read(self, dataset: Any) -> Any:
        if dataset.external or dataset.is_virtual:
            raise self._elsewhere()
        self.budget.take_numbers(np.maximum(dataset.shape, dataset.chunks or 1), dataset.dtype.itemsize)
        return np.asarray(dataset[()])

    def _elsewhere(self) -> InputError:
        return InputError(f"{self.source} links to data stored elsewhere. Save the arrays themselves.")


def _matlab_class(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode("ascii", "replace") if isinstance(kind, bytes) else str(kind)
