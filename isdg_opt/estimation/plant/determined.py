"""Which unknowns a stage's moments leave open, or determine only weakly, and what would help."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from isdg_opt.errors import ExcitationError
from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.instruments import WEAK
from isdg_opt.estimation.plant.stage import Stage
from isdg_opt.estimation.plant.unknowns import Unknown
from isdg_opt.model.arrays import Array
from isdg_opt.model.formulas import ADDITIVE, DRIFT, NOISE

OPEN = 4.0
"""A combination with a first-stage F statistic below this counts as undetermined. Noise alone gives 1."""

_NUMERICAL = 1e-5
"""A combination's effect counts as zero below this share of its members' own. Difference quotients in the
fit have seven good digits."""

_SOME_SIGN = 0.01
"""A combination that has no effect at all stays far below this F statistic."""

_MEMBER = 0.1
"""An unknown is named as part of a combination if its share is above this."""

_NAMED = 8

_REMEDIES = {
    DRIFT: "Under feedback the motion shows only A - BK. Give a measured value and error for {some}, pool "
    "conditions in which the gains differ, or perturb the controls for several samples at a time.",
    NOISE: "The scatter shows only the noise under the recorded gains, C - DK, of controls that were used. "
    "Give a value for {some}, or pool conditions in which the gains differ.",
    ADDITIVE: "The scatter shows only EE'. Give a value for {some}.",
}


class Strengths(NamedTuple):
    """First-stage F statistics of combinations of a stage's free unknowns, the weakest first.

    Attributes:
        directions: one combination a row, with each unknown in the unit of its own effect.
    """

    unknowns: list[Unknown]
    values: Array
    directions: Array

    def members(self, threshold: float) -> list[list[Unknown]]:
        """The unknowns in each of some sparse combinations that span those weaker than the threshold."""
        weak = self.directions[self.values < threshold]
        if not len(weak):
            return []
        pivots = np.sort(qr(weak, mode="r", pivoting=True)[1][: len(weak)])
        sparse = np.abs(np.linalg.solve(weak[:, pivots], weak))
        return [[self.unknowns[j] for j in np.flatnonzero(row > _MEMBER * row.max())] for row in sparse]


def strengths(stage: Stage, point: Array, limits: Array) -> Strengths:
    """``|J d|² / Σ_c |N_c d|²`` for the Jacobian J, where N_c is the noise that cluster c adds to it.

    That is the effective F statistic of Montiel Olea and Pflueger. ``limits`` is as in ``Stage.errors``.
    """
    slopes = stage.slopes(point, stage.free)
    J = np.vstack([stage.jacobian(slopes, stage.free), np.diag(np.sqrt(limits))])
    lengths = np.linalg.norm(J, axis=0)
    lengths[lengths == 0] = 1
    noise = OPEN * np.outer(lengths, lengths) * np.eye(len(lengths)) * _NUMERICAL**2
    for equations, slope in zip(stage.equations, slopes):
        for unpredicted in equations.moments.sums.unpredicted:
            block = (unpredicted @ slope).reshape(len(slope), -1)
            noise += block @ block.T
    whiten = np.linalg.inv(np.linalg.cholesky(noise / np.outer(lengths, lengths)))
    _, singular, rows = np.linalg.svd(J / lengths @ whiten.T, full_matrices=False)
    return Strengths([stage.unknowns[j] for j in stage.free], singular[::-1] ** 2, rows[::-1] @ whiten)


def require_determined(found: Strengths) -> None:
    """Refuse to go on with a guess in the place of an estimate."""
    groups = found.members(OPEN)
    if not groups:
        return
    members = list(dict.fromkeys(unknown for group in groups for unknown in group))
    players = list(dict.fromkeys(unknown.player for unknown in members if unknown.player))
    parameters = [unknown for unknown in members if not unknown.player]
    if all(len(group) == 1 for group in groups):
        finding = f"{listed(members)}, which the recorded motion shows no sign of. Are the units right?"
    else:
        finding = f"{'; nor '.join(_combination(group) for group in groups[:3])}."
        finding += f" In all, {len(groups)} combinations are open." * (len(groups) > 3)
    if players and not parameters:
        remedy = (
            f"The motion shows only the product BK. Either the columns of B for the unrecorded controls of "
            f"{' and '.join(players)} are zero or depend on one another, or the noise hides their effect. "
            "Record some of those controls."
        )
    elif players:
        remedy = (
            f"The motion shows only A - BK, in which the gain of {' and '.join(players)} can stand in for "
            f"the plant. Record their controls, or give a measured value and error for {listed(parameters)}."
        )
    else:
        some = listed(members) if len(groups) == len(members) else f"{len(groups)} of them"
        remedy = _REMEDIES[members[0].part].format(some=some)
    remedy += " If the recording is short or noisy, more trials may do." * bool(found.values[0] > _SOME_SIGN)
    raise ExcitationError(f"The recording does not determine {finding} {remedy}")


def weakness(found: Strengths) -> list[Doubt]:
    """A doubt if some combination is determined, but too weakly for its standard error to hold."""
    groups = found.members(WEAK)
    if not groups:
        return []
    text = (
        f"The recording barely determines {_combination(groups[0])} (F = {found.values[0]:.2g}, below "
        f"{WEAK:g}), so the errors are unreliable. Record more or larger motions, or give a measured value."
    )
    return [Doubt("plant" if groups[0][0].part == DRIFT else "noise", text)]


def _combination(group: Sequence[Unknown]) -> str:
    return listed(group) + " separately" * (len(group) > 1)


def listed(unknowns: Sequence[Unknown]) -> str:
    """``mass, damping and spring``."""
    *first, last = [unknown.name for unknown in unknowns[:_NAMED]] + ["others"] * (len(unknowns) > _NAMED)
    return f"{', '.join(first)} and {last}" if first else last
