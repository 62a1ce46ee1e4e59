"""Where the gains came from."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from isdg_opt.estimation.wording import joined, r_squared_text
from isdg_opt.model.arrays import count
from isdg_opt.report.sentences.plant import plant_sentences
from isdg_opt.results.conditions import Condition
from isdg_opt.results.findings import Findings
from isdg_opt.table import Table

_CONTROLS = 8
"""With more controls, only the worst fit is given."""


def data_sentences(condition: Condition) -> list[str]:
    """The recording, the estimator, its fit and the plant. What is in doubt is listed elsewhere."""
    return [
        *_gain_sentences(condition),
        *plant_sentences(condition),
        *_sampling_sentences(condition),
    ]


def delay_sentences(findings: Findings, player: int) -> list[str]:
    """What was found about this player's delay, which is the same in all conditions."""
    timing = findings.conditions[0].timing
    return [one.text for one in (timing.reactions if timing else ()) if one.player == player]


def _sampling_sentences(condition: Condition) -> list[str]:
    if (timing := condition.timing) is None:
        return []
    sentences = []
    if condition.system.hold:
        sentences.append(f"Each control is held for a step of {timing.step:.3g} s.")
    if timing.reactions:
        sentences.append("A delayed player's gain and R^2 refer to the state that they predict.")
    return sentences


def _gain_sentences(condition: Condition) -> list[str]:
    estimate, system = condition.estimate, condition.system
    if estimate is None:
        if condition.tolerance is None:
            return ["The gains were given, and are taken as exact."]
        return [
            f"The gains were given, with a tolerance of up to {np.vstack(condition.tolerance).max():.2g}."
        ]
    sentences = [
        f"The gains come from {count(estimate.n_samples, 'sample')} in {count(estimate.n_trials, 'trial')}.",
        estimate.choice,
    ]
    fits = {
        name: float(value)
        for i, names in enumerate(system.controls)
        if i not in estimate.unrecorded and not (estimate.exact or estimate.held_out)
        for name, value in zip(names, estimate.r_squared[i])
    }
    if len(fits) > _CONTROLS:
        sentences.append(f"The least R^2 is {r_squared_text(min(fits.values()))}.")
    elif fits:
        sentences.append(
            f"R^2 is {', '.join(f'{r_squared_text(v)} for {name}' for name, v in fits.items())}."
        )
    if 0 < len(estimate.sensor_noise) <= _CONTROLS:
        sizes = [f"{size:.2g} on {name}" for name, size in estimate.sensor_noise.items()]
        sentences.append(f"The sensors' noise is fitted as {joined(sizes)}.")
    if estimate.model_agreement.text not in estimate.warnings:
        sentences.append(estimate.model_agreement.text)
    return [*sentences, *estimate.notes]


def saturation_sentences(findings: Findings) -> list[str]:
    """Which controls saturate, and that the cost then describes the law before its limit."""
    pooled = len(findings.conditions) > 1
    found = [
        f"{name}: " * pooled + f"{saturation.text}."
        for name, condition in zip(findings.condition_names, findings.conditions)
        for saturation in (condition.estimate.saturation if condition.estimate else ())
    ]
    return found + ["The cost describes the unsaturated law."] * bool(found)


def no_doubts(findings: Findings) -> str | None:
    """The sentence that stands for an empty list of doubts. None if there are doubts, or no recording."""
    if findings.doubts or not any(condition.estimate for condition in findings.conditions):
        return None
    if not all(condition.estimate.law_checked for condition in findings.conditions if condition.estimate):
        return "None were saved, but that release did not check the law. Identify again to check it."
    return "None of the checks of the recording failed."


def gain_table(findings: Findings, condition: Condition, players: Sequence[int]) -> Table:
    """One row a control, then its standard errors and the gain that the nearest cost explains."""
    system, estimate, c = condition.system, condition.estimate, findings.conditions.index(condition)
    explained = {player.index: player.nearest.gains[c] for player in findings.players if player.nearest}
    rows = []
    for i in players:
        for a, name in enumerate(system.controls[i]):
            rows.append((name, *condition._gains[i][a].tolist()))
            if estimate and not estimate.exact:
                rows.append(
                    ("  standard error", *(float(f"{e:.2g}") for e in estimate.standard_errors[i][a]))
                )
            if i in explained:
                rows.append(("  nearest explained", *explained[i][a].tolist()))
    title = "stabilised gain" if condition.stabilized else "gain"
    return Table((f"{title} (u = -Kx)", *system.states), tuple(rows), digits=5)
