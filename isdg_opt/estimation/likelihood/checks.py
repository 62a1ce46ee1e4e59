"""Test a fit against richer models, and adopt those that only add nuisance parameters.

One flaw trips many score tests. So the most significant models are fitted, and only the best is reported.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.likelihood.delays import Profile
from isdg_opt.estimation.likelihood.explanations import explain
from isdg_opt.estimation.likelihood.model import WANDERS
from isdg_opt.estimation.likelihood.restarts import without_restart_bias
from isdg_opt.estimation.likelihood.richer import Richer, richer_models
from isdg_opt.estimation.likelihood.score_tests import ScoreTests, score_tests
from isdg_opt.estimation.likelihood.scoring import ROUGH, Fit

FALSE_ALARMS = 0.025
"""The chance that any of these tests doubts an ideal recording. The regression's checks have as much."""

ADOPTED = (*WANDERS, "hold")
"""The kinds of richer model that the fit continues with. They change the noise model, and not the game."""

_ROUNDS = 4
"""At most so many richer models are adopted for a recording."""

_CONTENDERS, _TRIAL = 4, 12
"""So many models are fitted in a round, each for at most so many steps."""

_PRICE = 2.0
"""The log-likelihood that each further unknown must gain: a likelihood-ratio test at the 5% level."""

_NEGLIGIBLE = 2e-3
"""A richer model that moves no gain or parameter by this share of its size changes nothing that matters."""


class Checked(NamedTuple):
    """What the checks found for one recording.

    Attributes:
        tests: against the model that was kept.
        found: the kinds of richer model that the recording supports.
    """

    tests: ScoreTests
    found: list[str]
    doubts: list[Doubt]
    notes: list[str]

    @property
    def has_control_noise(self) -> bool:
        """Whether the controls have slow additive noise while the plant is right.

        That biases the regression.
        """
        return bool({"control noise", "target"} & set(self.found)) and "entry" not in self.found


def check(fit: Fit, checked: Mapping[int, Collection[int]]) -> tuple[Fit, list[Checked]]:
    """Test each recording, adopting richer models while they help. Return the last fit and the findings.

    The fit that is tested, and returned, is free of the restarts' bias. ``checked`` has, by condition, the
    players whose laws the regression has already tested.
    """
    outcomes, unbiased = [], without_restart_bias(fit)
    for index, recording in enumerate(fit.recordings):
        found: list[str] = []
        doubts, notes = [], []
        while True:
            models = richer_models(recording, unbiased.values, checked[recording.condition])
            tests = score_tests(unbiased, index, list(models))
            if (
                len(found) == _ROUNDS
                or (best := _best(fit, tests, FALSE_ALARMS / len(fit.recordings))) is None
            ):
                break
            model, richer, size = best
            found.append(model.key.kind)
            doubt, matters = explain(recording, model, fit.values, richer.values, size)
            if matters or (matters is None and _moves(fit, richer)):
                doubts.append(doubt)
            elif model.key.kind in ADOPTED:
                notes.append(
                    f"{doubt.text.partition('. ')[0]}. The fit allows for that, which moves nothing."
                )
            if model.key.kind not in ADOPTED:
                break
            fit = richer.changed().maximised()
            unbiased = without_restart_bias(fit)
        outcomes.append(Checked(tests, found, doubts, notes))
    return unbiased, outcomes


def _best(fit: Fit, tests: ScoreTests, level: float) -> tuple[Richer, Fit, float] | None:
    """Fit the richer models with a p-value below ``level``, and return the best, or None if none pays.

    Returns the model, its fit, and the one-step estimate of its size: its score over its information.
    """
    contenders: dict[object, int] = {}
    for k in np.argsort(-tests.promises).tolist():
        if tests.p_values[k] < level and len(contenders) < _CONTENDERS:
            model = tests.models[k]
            contenders.setdefault(model.unknowns[0].key if model.unknowns else model.key, k)
    # Under feedback only control noise reveals B, so its test may have used a wrong B and missed it.
    # It is therefore also fitted wherever a drift of the same control's sensor is.
    for k in tests.of_kind("control noise"):
        if tests.models[k].key._replace(kind="sensor drift") in contenders:
            contenders.setdefault(tests.models[k].key, k)
    # A score test can miss a long delay too, so delays are fitted whenever anything else is.
    for k in tests.of_kind("delay") if contenders else ():
        contenders.setdefault(tests.models[k].key, k)
    best, top, lead = None, fit, 0.0
    for k in contenders.values():
        model = tests.models[k]
        if (richer := _fitted(fit, model)).log_likelihood == -np.inf:
            continue
        # A change of the law is never fitted, so its predicted gain in log-likelihood counts instead.
        bonus = tests.promises[k] * (not model.probe) - _PRICE * max(
            len(model.unknowns), model.key.kind != "hold"
        )
        if min(richer.advantage(top).sum() - lead, richer.advantage(fit).sum()) + bonus > 0:
            best, top, lead = k, richer, bonus
    if best is None:
        return None
    return tests.models[best], top, float(tests.scores[best] / tests.information[best, best])


def _fitted(fit: Fit, model: Richer) -> Fit:
    if model.key.kind == "delay":
        profile, steps = Profile(fit, [model.key], late=True), int(model.probe[model.key])
        return profile.at(profile.best(steps, max(steps // 2, 1)))
    if not model.probe:
        return fit
    starts = {one.key: one.stated.value for one in model.unknowns}
    return fit.changed({**model.probe, **starts}, [*fit.unknowns, *model.unknowns]).maximised(ROUGH, _TRIAL)


def _moves(fit: Fit, richer: Fit) -> bool:
    """Whether some gain or parameter moves by more than its standard error."""
    errors, moved = np.sqrt(fit.covariance.diagonal()), richer.moved()
    return any(
        one.name and abs(moved[one.key] - value) > max(error, _NEGLIGIBLE * one.magnitude(value))
        for one, value, error in zip(fit.unknowns, fit.point, errors)
    )
