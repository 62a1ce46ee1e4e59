"""Fit each delay in whole samples, and ask whether its player predicts across it.

A control holds all the noise that is older than the delay, and none that is newer. So the likelihood falls on
both sides of the true delay. Everything else is fitted anew at each delay that comes near the best.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from isdg_opt.checker.delay import MAX_PENDING
from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.likelihood.model import Key, Values
from isdg_opt.estimation.likelihood.scoring import ROUGH, Fit
from isdg_opt.estimation.reactions import PREDICTS, REACTS, UNCLEAR, Reaction
from isdg_opt.estimation.wording import duration

_RULED_OUT, _REFUTED = 2.0, 3.0
"""Standard errors by which a delay must trail the best to leave the range, and to raise a doubt."""

_HOPELESS = 3.0
"""A delay's fit is abandoned if it would still lose after this many times its next step's predicted gain,
and so much more."""

_UNBOUNDED = 3
"""The search ends at this multiple of the estimate and the guess, as long delays are slow to fit. A range
that reaches so far counts as unbounded."""


class Profile:
    """The profile likelihood of one delay, which ``keys`` share. If ``late``, its players do not predict."""

    def __init__(self, fit: Fit, keys: Sequence[Key], late: bool = False) -> None:
        self.fit, self.keys, self.late = fit, keys, late
        self.fits: dict[int, Fit] = {}
        own = [r for r in fit.recordings if any(key.condition == r.condition for key in keys)]
        trials = min(int(recording.samples.age.max()) for recording in own)
        self.longest = min(MAX_PENDING // sum(own[0].system.n_inputs), trials // 2)

    def at(self, steps: int, rival: Fit | None = None, errors: float = 0.0) -> Fit:
        """Return the fit at this delay. It stops once it must trail a ``rival`` by so many ``errors``."""
        if steps not in self.fits:
            # Start from the best fit. A worse one's large variances would understate the next step's gain.
            near = rival or self.fit
            values = {key: float(steps) for key in self.keys}
            values |= {key._replace(kind="late"): float(self.late) for key in self.keys}
            known = all(near.values.get(key, 0.0) == value for key, value in values.items())
            self.fits[steps] = near if known else near.changed(values)

        def hopeless(fit: Fit) -> bool:
            return bool(rival and trails(fit, rival, errors, _HOPELESS * (fit.promise + 1)))

        self.fits[steps] = self.fits[steps].maximised(ROUGH, enough=hopeless)
        return self.fits[steps]

    def best(self, steps: int, stride: int) -> int:
        """Return the best delay by a pattern search from ``steps``. The stride halves if neither side
        wins."""
        sides, left = [1, -1], set()  # Each pair is compared on its own samples, so a circle is possible.
        while stride:
            here = self.at(steps)
            left.add(steps)
            for side in sides:
                other = int(np.clip(steps + side * stride, 0, max(self.longest, steps)))
                if other not in left and self.at(other, here).advantage(here).sum() > ROUGH:
                    steps, sides = other, [side, -side]
                    break
            else:
                stride //= 2
        return steps

    def rules_out(self, steps: int, best: int, errors: float) -> bool:
        """Whether the delay ``steps`` fits worse than ``best``, by so many standard errors.

        A trial's first controls were decided before it began, so a shorter delay can use more of its first
        samples. A longer delay must therefore also lose when ``best`` is denied those.
        """
        top = self.at(best)
        if not trails(fit := self.at(steps, top, errors), top, errors):
            return False
        later = [replace(one, samples=one.samples.begun_later(steps - best)) for one in top.recordings]
        return steps < best or trails(fit, Fit.at(later, [], top.values, top.tick), errors)

    def end(self, best: int, side: int) -> int:
        """The furthest delay on this side of the best that is not ruled out, by doubling and bisection."""
        inside, outside = 0, 1 + (max(self.longest - best, 0) if side > 0 else best)
        while outside - inside > 1:
            reach = min(max(2 * inside, 1), (inside + outside + 1) // 2)
            ruled_out = self.rules_out(best + side * reach, best, _RULED_OUT)
            inside, outside = (inside, reach) if ruled_out else (reach, outside)
        return best + side * inside


def trails(fit: Fit, other: Fit, errors: float, hope: float = 0.0) -> bool:
    """Whether ``fit`` is worse than ``other`` by so many standard errors, even after gaining ``hope``.

    The deficit must pass both a paired test over the clusters and a likelihood-ratio test.
    """
    deficits = other.advantage(fit)
    spread = np.linalg.norm(deficits - deficits.mean())
    return bool(deficits.sum() - hope > max(errors * spread, errors**2 / 2)) or fit.log_likelihood == -np.inf


class Settled(NamedTuple):
    """One delay after the search.

    Attributes:
        fit: at the delay and under the law that the recording supports, which ``reaction`` may overrule.
        shifts: how the values change towards the further end of the range that the recording allows.
        sure: whether more samples would change nothing.
    """

    fit: Fit
    reaction: Reaction
    doubts: list[Doubt]
    shifts: Values
    sure: bool


def settle(fit: Fit, keys: Sequence[Key], stated: Reaction, start: int, stride: int) -> Settled:
    """Estimate one delay and its range, and test whether its player predicts or merely reacts late.

    The search begins at ``start``, with this ``stride``. A delay that was given moves only within its stated
    range. Where ``stated`` says that the player predicts, that is not tested again.
    """
    recording = next(one for one in fit.recordings if one.condition == keys[0].condition)
    name = recording.system.players[stated.player]

    def span(samples: int) -> str:
        return duration(recording.system, samples, recording.samples.step)

    predicting, reacting = Profile(fit, keys), Profile(fit, keys, late=True)
    best = late = predicting.best(start, stride)
    for profile in (predicting, reacting):
        profile.longest = min(profile.longest, _UNBOUNDED * max(best, stated.high, _UNBOUNDED))
    top, behaviour = predicting.at(best), stated.behaviour
    if behaviour != PREDICTS:
        late = start if reacting.at(start).advantage(reacting.at(best)).sum() > 0 else best
        if not trails(reacting.at(late), top, _REFUTED):
            late = reacting.best(late, max(stride, 2))
        behaviour = PREDICTS if trails(reacting.at(late), top, _REFUTED) else UNCLEAR
    if behaviour == UNCLEAR and trails(top, reacting.at(late), _REFUTED):
        text = (
            f"{name} reacts late, and does not predict: the state of {span(late)} before explains the "
            "recording clearly better than any prediction from it. No cost makes that law optimal under a "
            "delay. If the logger is late, and not the player, align the columns."
        )
        found = replace(stated, behaviour=REACTS, late=late)
        if stated.source == "fitted":
            found = replace(found, steps=late, low=reacting.end(late, -1), high=reacting.end(late, 1))
        return Settled(reacting.at(late), found, [Doubt("delay", text, "law", stated.player)], {}, False)

    found, doubts, shifts = replace(stated, behaviour=behaviour), [], {}
    if stated.source == "fitted":
        found = replace(found, steps=best, low=predicting.end(best, -1), high=predicting.end(best, 1))
        if found.high >= predicting.longest:
            text = (
                f"The recording does not bound the delay of {name}: it may be {span(found.high)} or more. "
                "Record longer trials with more disturbance, or give the delay a value."
            )
            doubts.append(Doubt("delay", text, player=stated.player))
    elif predicting.rules_out(stated.steps, best, _RULED_OUT):
        found = replace(found, steps=int(np.clip(best, stated.low, stated.high)))
        if found.steps != best and predicting.rules_out(found.steps, best, _REFUTED):
            text = (
                f"The recording points to a delay of {span(best)} for {name}, not {span(stated.steps)}. "
                "Correct the delay, or name it as a parameter with a guess, to fit it."
            )
            doubts.append(Doubt("delay", text, player=stated.player))
    if stated.source == "fitted" or (stated.source != "exact" and not doubts):
        allowed = np.clip([predicting.end(best, side) for side in (-1, 1)], found.low, found.high)
        furthest = int(max(allowed, key=lambda steps: abs(steps - found.steps)))
        here, there = (predicting.at(steps).moved() for steps in (found.steps, furthest))
        shifts = {key: there[key] - here[key] for key in fit.places}
    neighbours = [steps for steps in (best - 1, best + 1) if steps >= 0]
    sure = behaviour == PREDICTS and all(predicting.rules_out(one, best, _REFUTED) for one in neighbours)
    return Settled(top, found, doubts, shifts, sure)
