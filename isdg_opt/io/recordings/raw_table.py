"""What every reader of trajectories returns: the chosen columns, not yet interpreted."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from isdg_opt.io.cells import quoted
from isdg_opt.io.recordings.columns import Selection
from isdg_opt.model.arrays import Array


class Column(NamedTuple):
    """``cells`` holds numbers, NumPy times or text."""

    heading: str
    unit: str
    cells: Array

    @property
    def is_text(self) -> bool:
        return self.cells.dtype.kind in "OTU"


@dataclass
class RawTable:
    """``columns`` has those of the selection, by index. ``lines`` numbers the rows as the user sees them."""

    source: str
    selection: Selection
    columns: dict[int, Column]
    lines: Array
    notes: list[str] = field(default_factory=list)
    delimiter: str | None = None
    numbered: bool = True
    """Whether the columns have an order that the user can see."""

    def where(self, row: int, index: int) -> str:
        """The place of a cell, for a message."""
        return f"{self.source}, row {self.lines[row]}, {self.label(index)}"

    def label(self, index: int) -> str:
        heading = self.columns[index].heading
        if not self.numbered:
            return f"column {quoted(heading)}"
        return f"column {index + 1}" + (f" ({quoted(heading)})" if heading else "")
