"""The plots that a report holds, as inline images."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from matplotlib.axes import Axes

from isdg_opt.checker.shared import ZERO_SUM
from isdg_opt.errors import IsdgError
from isdg_opt.report.plots import canvas
from isdg_opt.report.plots.interval_plot import interval_figure_size, plot_intervals
from isdg_opt.report.plots.recording_plots import plot_gain_fit, plot_trajectories
from isdg_opt.report.plots.response_plot import plot_response
from isdg_opt.report.plots.set_plot import plot_solution_set
from isdg_opt.report.plots.svg import as_data_url
from isdg_opt.report.selection import REPORTED_ENTRIES, shown_entries
from isdg_opt.results.findings import Findings
from isdg_opt.results.player import PlayerResult

_MOST = 4
"""The most players, conditions, responses or unmeasured states that get a plot."""
_SET_ENTRIES = 80
"""The outline of a set of costs with more entries takes longer than the rest of the report."""


class Picture(NamedTuple):
    """``source`` is a data URL. Without one, the caption says what is missing and why."""

    caption: str
    source: str | None = None


def pictures(findings: Findings, level: float) -> list[Picture]:
    """Each player's intervals and solution set, and then the recordings against the model."""
    found = [
        picture for player in findings._owners[:_MOST] for picture in _of_player(findings, player, level)
    ]
    found += [picture for c in range(len(findings.conditions))[:_MOST] for picture in _of_data(findings, c)]
    for kind, items in (("players", findings.players), ("conditions", findings.conditions)):
        if len(items) > _MOST:
            found.append(Picture(f"Only the first {_MOST} {kind} are drawn."))
    return found


def _of_player(findings: Findings, player: PlayerResult, level: float) -> Iterator[Picture]:
    """The plots of one player's intervals and solution set.

    There are none if the data rejects the cost, or a doubt takes it back. A set that is a single point is not
    drawn, as that would look like certainty.
    """
    if player.certificate is None or player.cost is None or len(player.entries) > REPORTED_ENTRIES:
        return
    if findings.voids_cost_of(player) or player.is_rejected(level):
        return
    if player.has_intervals:
        caption = f"{player.name}: how far each entry can range."
        width, height = interval_figure_size(len(shown_entries(player)))
        yield _drawn(partial(plot_intervals, player, level), caption, (width, max(height, 4.0)))
    with suppress(IsdgError):
        if player.play == ZERO_SUM or (player.nearest or player).solution_set.dimension == 1:
            return
    if len(player.entries) > _SET_ENTRIES:
        yield Picture(f"{player.name}: the set is slow to draw at this size. Call plot_solution_set for it.")
        return
    caption = f"{player.name}: the solution set, seen along two entries."
    caption += " It takes the gain as exact, and so leaves out the noise." * bool(player.test)
    yield _drawn(partial(plot_solution_set, player), caption, (5.0, 4.2))


def _of_data(findings: Findings, c: int) -> Iterator[Picture]:
    """The plots of condition c's recording against the model."""
    condition = findings.conditions[c]
    held_out = condition.estimate.held_out if condition.estimate else None
    for one in [one for one in held_out.responses if one.source][:_MOST] if held_out else ():
        for phase in (False, True) if one.kind == "frequency" else (False,):
            yield _drawn(partial(plot_response, findings, one.signal, condition=c, phase=phase), one.text)
    if condition.stated.exogenous or any(condition.stated.perception):
        return
    if condition.data is None:
        if any(player.nearest for player in findings.players):
            caption = "Each gain entry against the one that the cost explains."
            yield _drawn(partial(plot_gain_fit, findings, condition=c), caption)
        if condition.estimate and not c:
            yield Picture("A result file does not hold the recording, so no trajectories are drawn.")
        return
    for state in condition.system.unmeasured[:_MOST]:
        caption = f"{state}, as estimated from the samples up to each time."
        yield _drawn(partial(plot_trajectories, findings, signal=state, condition=c), caption)
    for state in condition.system.measured[: 2 if len(findings.conditions) == 1 else 1]:
        caption = f"{state} against the model, run from the recorded initial states without sensor noise."
        yield _drawn(partial(plot_trajectories, findings, signal=state, condition=c), caption)
    unrecorded = condition.estimate.unrecorded if condition.estimate else ()
    for player in [player for player in findings.players[:_MOST] if player.index not in unrecorded]:
        control = condition.system.controls[player.index][0]
        caption = f"{player.name}: the recorded {control} against what the gain predicts."
        yield _drawn(partial(plot_gain_fit, findings, control=control, condition=c), caption)


def _drawn(plot: Callable[..., Axes], caption: str, size: tuple[float, float] = canvas.SIZE) -> Picture:
    """What ``plot(ax=...)`` draws, or the reason why it cannot."""
    try:
        return Picture(caption, as_data_url(plot, size))
    except IsdgError as error:
        return Picture(f"{caption} This could not be drawn. {error}")
