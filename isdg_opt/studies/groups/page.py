"""A study as one self-contained HTML page."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from isdg_opt._version import __version__
from isdg_opt.printing import Text
from isdg_opt.report.figures import Picture
from isdg_opt.report.plots.svg import as_data_url
from isdg_opt.studies.groups import tables
from isdg_opt.studies.groups.difference import Difference
from isdg_opt.studies.groups.estimates import Estimates
from isdg_opt.studies.groups.forest import draw_forest, forest_size

_MOST_PLOTS = 12
"""Each takes about a second for a hundred participants."""


def study_page(
    estimates: Estimates,
    series: Sequence[tables.Series],
    differences: Sequence[Difference],
    notes: Sequence[str],
) -> str:
    """The differences, the forest plots, what failed or is doubted, and the tidy table."""
    varying = [one for one in series if not one.is_fixed]
    pictures = [
        Picture(
            f"{quantity} of each participant, and its mean in the population.",
            as_data_url(partial(draw_forest, estimates, player, quantity), forest_size(estimates)),
        )
        for player, quantity, _ in varying[:_MOST_PLOTS]
    ]
    if len(varying) > _MOST_PLOTS:
        pictures.append(Picture(f"Only the first {_MOST_PLOTS} weights are drawn. Name those that you want."))
    loader = ChoiceLoader([PackageLoader("isdg_opt.studies.groups", "."), PackageLoader("isdg_opt.report")])
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    reading_notes = dict.fromkeys(note for outcome in estimates.outcomes for note in outcome.get("notes", ()))
    page = environment.get_template("study.html").render(
        extent=tables.extent(estimates),
        scale=tables.scale_sentence(estimates, series),
        differences=tables.difference_table(differences),
        remarks=tables.remarks(differences),
        pictures=pictures,
        failures=tables.failure_table(estimates),
        doubts=tables.doubt_table(estimates, series),
        doubt_sentence=tables.doubt_sentence(estimates, series),
        weights=tables.weight_table(estimates, series),
        notes=[*notes, *reading_notes],
        version=__version__,
    )
    return Text(page)
