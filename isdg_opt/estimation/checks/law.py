"""Check the law ``u = -Kx`` of every control before believing it.

The tests share ``FALSE_ALARMS`` by Bonferroni's bound. One flaw trips several of them, so each control gets
only the explanation that accounts for most of its residual.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from isdg_opt.estimation.checks import shape, timing
from isdg_opt.estimation.checks.scores import Feature, Scores, score_residuals, threshold
from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.estimators import Regressions
from isdg_opt.estimation.instruments import WEAK
from isdg_opt.estimation.regression import TINY, Regression
from isdg_opt.estimation.solving import FittedLaw
from isdg_opt.estimation.wording import duration, owner, percent
from isdg_opt.forward.plant import input_slices
from isdg_opt.model.arrays import Array
from isdg_opt.model.system import System

FALSE_ALARMS = 0.025
"""The chance that any of these checks doubts an ideal recording. The plant's checks have their own share."""

_LITTLE, _NOTHING = 0.5, 0.2
"""The R² below which a law explains little of a control, and does not describe it at all."""

_LITTLE_IN_NOISE, _NOTHING_IN_NOISE = 0.05, 0.02
"""The same where the rest is white noise, which the standard errors allow for. It may drown a small control
of a sound player, so there all the player's controls must be that low."""

_LONGEST_LAG = 6
"""The checks' longest lag. A wrong law lengthens the estimator's, which would cost the tests their power."""

_HIDDEN_MEMORY = 3
"""Sensor noise may hide the tail of the residuals' correlation, which then seems this many times shorter."""

_MOST_INFLATION = 10.0
"""The cap on Bartlett's factor. A wrong law correlates the residuals, and would otherwise hide behind it."""

_WITHOUT_INSTRUMENTS = 0.5
"""Without instruments, sensor noise mimics a wrong law, so a finding must explain this much of the
residual."""


def check_law(system: System, regressions: Regressions, law: FittedLaw) -> list[Doubt]:
    """The doubts about fit, curvature, timing and drift."""
    if law.solution is None:
        return []
    noisy = sum(int(fit.noisy.sum()) for fit in law.solution.fits)
    checker = _Checker(system, regressions, law, FALSE_ALARMS / noisy / (shape.TESTS + timing.TESTS))
    doubts = []
    for fit in law.solution.fits:
        if fit.exact:
            continue
        scored = score_residuals(fit, law.unbiased[:, fit.controls], checker.lag, law.edges)
        for j, scores in zip(fit.controls[fit.noisy].tolist(), np.array(scored)[fit.noisy]):
            if not system.delay[player := owner(system, j)]:  # The likelihood checks a prediction.
                doubts += [replace(doubt, player=player) for doubt in checker.doubts(fit, j, scores)]
    return doubts


def unexplained(
    system: System,
    r_squared: Sequence[Array],
    doubts: Sequence[Doubt],
    skipped: Collection[int],
    correlated: bool = False,
) -> list[Doubt]:
    """Return a doubt for each player whose law has a negative R², or explains almost none of any control.

    Players in ``skipped``, and those whose cost ``doubts`` already void, get none.
    """
    return [
        Doubt(
            "fit",
            f"The fitted law does not predict the controls of {system.players[i]} (R^2 = {own.min():.2f}). "
            "Something else drives them: a target, a disturbance or a state that the model lacks. Check the "
            "columns and the set point, and add what is missing to the model.",
            "law",
            i,
        )
        for i, own in enumerate(r_squared)
        if (own.min() < -_NOTHING_IN_NOISE or own.max() < (_NOTHING if correlated else _NOTHING_IN_NOISE))
        and not (i in skipped or any(doubt.voids_cost_of(i) for doubt in doubts))
    ]


@dataclass(frozen=True, eq=False)
class _Checker:
    system: System
    regressions: Regressions
    law: FittedLaw
    level: float

    @property
    def lag(self) -> int:
        """How far back the features look: 0 where earlier states say too little."""
        memory, strength = self.law.memory, self.law.strength
        if memory is None or (memory.lag == 1 and strength is not None and strength < WEAK):
            return 0
        return min(memory.lag, _LONGEST_LAG)

    @property
    def reach(self) -> float:
        """The longest delay to search, in samples.

        A delay of d would correlate the residuals d samples apart.
        """
        memory = self.law.memory
        return _HIDDEN_MEMORY * memory.lag if memory and memory.settled else np.inf

    @property
    def step(self) -> float:
        return self.regressions.whole.stream.typical_step

    def doubts(self, fit: Regression, j: int, scores: Scores) -> list[Doubt]:
        """Those about control j."""
        correlated = timing.has_memory(scores, self.level)
        poor = self._poor_fit(j, correlated)
        doubts = [poor] if poor else []
        if self.law.coarse:  # Rounding is no noise, and has a doubt of its own.
            return doubts
        lawless = poor is not None and poor.undermines == "law"  # It then has no shape to speak of.
        found = [] if lawless else [self._shape(j, scores, correlated)]
        found.append(self._timing(fit, j, scores, correlated))
        if best := max(filter(None, found), key=lambda explanation: explanation.share, default=None):
            return [*doubts, best.doubt]
        filtered = self._filtered(j, scores) if correlated and not lawless else None
        return [*doubts, filtered] if filtered else doubts

    def _poor_fit(self, j: int, correlated: bool) -> Doubt | None:
        shares = self.regressions.r_squared(self.regressions.least_squares)
        explained, own = shares[j], input_slices(self.system.n_inputs)[owner(self.system, j)]
        little, nothing = (_LITTLE, _NOTHING) if correlated else (_LITTLE_IN_NOISE, _NOTHING_IN_NOISE)
        judged = explained if correlated else shares[own].max()
        if judged >= little:
            return None
        return Doubt(
            "fit",
            f"No feedback on the present states explains more than {percent(max(explained, 0))} of "
            f"{self.system.control_names[j]}. Something else drives it: a delay, a target or a state that "
            "the model lacks, or noise. Check the columns and the set point, and add what is missing to the "
            "model.",
            "law" if judged < nothing else "errors",
        )

    def _shape(self, j: int, scores: Scores, correlated: bool) -> shape.Explanation | None:
        unit = "trials" if self.law.block_length is None else "stretches of the recording"
        subject = shape.Subject(self.system.control_names[j], unit, j in self.regressions.clipped)
        inflation = self._inflation(scores, correlated) * self.law.copies
        found = shape.explain_shape(scores, inflation, self.level, subject)
        return None if found and self.lag == 0 and found.share < _WITHOUT_INSTRUMENTS else found

    def _timing(self, fit: Regression, j: int, scores: Scores, correlated: bool) -> shape.Explanation | None:
        name, excerpt = self.system.control_names[j], fit.stream.excerpt
        short = (
            None if correlated else timing.explain_by_persistence(scores, self._applied(j), self.level, name)
        )
        if not (correlated or short):
            return None
        # A shift of two samples or more correlates neighbouring residuals positively.
        reach = self.reach if scores.t[Feature.LAST_RESIDUAL] > threshold(self.level) else 2
        search = timing.Search(self._inflation(scores, correlated), reach, self.level)
        control = excerpt.values[fit.stream.n + j]
        return (
            timing.explain_by_shift(self.system, fit.whitened(excerpt), control, name, self.step, search)
            or short
        )

    def _inflation(self, scores: Scores, correlated: bool) -> float:
        """Bartlett's factor ``(1 + ρ) / (1 - ρ)`` on the variance of a sum of AR(1) residuals."""
        if not correlated and self.law.instrument.lag == 1:
            return 1.0
        rho = float(np.clip(scores.score[Feature.LAST_RESIDUAL] / (scores.residual + TINY), 0, 1))
        return min((1 + rho) / (1 - rho + TINY), _MOST_INFLATION)

    def _applied(self, j: int) -> float:
        """How far the residuals could move control j's next demand through B, relative to its residual."""
        sizes = self.regressions.residual_sizes(self.law.unbiased)
        moves = np.abs(self._gains[j] @ np.hstack(self.system.B)) @ sizes
        return float(moves / sizes[j] * (1 if self.system.discrete else self.step))

    @property
    def _gains(self) -> Array:
        return self.regressions.whole.whitening.gains(self.law.unbiased)

    def _filtered(self, j: int, scores: Scores) -> Doubt | None:
        """Return a doubt if filtering could have moved control j's gain by more than its standard error.

        A low-pass filter delays a signal by up to half its correlation length, which instruments do not undo.
        """
        system, K, memory = self.system, self._gains, self.law.memory
        if memory is not None and (not memory.settled or memory.lag == 1):
            # An unsettled correlation has a doubt of its own, and a lag of 1 means that none was found.
            return None
        motion = system.A - np.hstack(system.B) @ K
        per_sample = motion - np.eye(len(motion)) if system.discrete else motion * self.step
        lag, sizes = self.law.instrument.lag, self.regressions.whole.state_sizes
        change = np.abs(K[j] @ per_sample * lag / 2)
        errors = np.linalg.norm(self.law.replicates, axis=0).reshape(K.shape)[j]
        if (change <= errors).all():
            return None
        nearby = scores.score[[Feature.LAST_RESIDUAL, Feature.SECOND_LAST_RESIDUAL]]
        correlation = max(nearby, key=abs) / (scores.residual + TINY)
        moved = np.linalg.norm(change * sizes) / (np.linalg.norm(K[j] * sizes) + TINY)
        return Doubt(
            "noise",
            f"What the law leaves of {system.control_names[j]} is not white noise: nearby samples correlate "
            f"by {correlation:.2f}, for up to {duration(system, lag, self.step)}. If signals were "
            "filtered or differenced, that also shifts them in time, which could move the gain by "
            f"{percent(moved)}, more than its standard error. Use raw signals, and call a "
            "differenced state unmeasured.",
        )
