"""What all players' inverse problems share: the plants, the gains and their closed loops."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from isdg_opt.checker.reading import Document
from isdg_opt.forward.loop import ClosedLoop
from isdg_opt.forward.plant import Plant
from isdg_opt.forward.units import Units, balance
from isdg_opt.model.arrays import Array
from isdg_opt.model.game import Game
from isdg_opt.model.system import System


@dataclass(frozen=True, eq=False)
class Observed:
    """The systems and gains of one or more conditions, and their closed loops in shared balanced units."""

    systems: tuple[System, ...]
    gains: tuple[Array, ...]
    units: Units
    loops: tuple[ClosedLoop, ...]

    @classmethod
    def of(cls, systems: Sequence[System], gains: Sequence[Array]) -> Observed:
        """``gains`` has the stacked gains of each condition."""
        plants = [Plant.of(system) for system in systems]
        units = balance(plants, gains)
        loops = tuple(ClosedLoop(units.plant(plant), K * units.gain) for plant, K in zip(plants, gains))
        return cls(tuple(systems), tuple(gains), units, loops)

    @cached_property
    def documents(self) -> list[Document]:
        """Each condition's game, as the checker reads it."""
        return [
            Game(system, gains=[K[own] for own in self.units.inputs]).to_dict()
            for system, K in zip(self.systems, self.gains)
        ]

    def with_gains(self, i: int, own: Sequence[Array]) -> Observed:
        """The conditions with player i's gains replaced by these, which are in the user's units."""
        gains = [K.copy() for K in self.gains]
        for K, gain in zip(gains, own, strict=True):
            K[self.units.inputs[i]] = gain
        return Observed.of(self.systems, gains)
