"""The command ``explore``: what a result leaves open, and what its costs depend on."""

from __future__ import annotations

import io
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import isdg_opt as isdg
from isdg_opt.cli import arguments
from isdg_opt.cli.output import JsonOption, check_outputs, deliver, working
from isdg_opt.cli.plan import ResultArgument
from isdg_opt.errors import InputError

if TYPE_CHECKING:
    from isdg_opt.model.cost import Cost, Weights
    from isdg_opt.result import Result
    from isdg_opt.results.player import PlayerResult

Terms = list[str] | None


def explore(
    result: ResultArgument,
    player: Annotated[Terms, Option(help="A name or number. Repeatable. By default, all.")] = None,
    normalization: Annotated[str | None, Option(help="trace, control, or the entry that is 1.")] = None,
    nearest: Annotated[
        bool, Option("--nearest", help="For an infeasible gain, use the nearest gain's set.")
    ] = False,
    bounds: Annotated[bool, Option("--bounds", help="Each entry's range. This is the default.")] = False,
    entry: Annotated[
        Terms, Option(help="Limit the bounds to this entry, and plot along it. Repeatable.")
    ] = None,
    function: Annotated[
        Terms, Option(metavar="ENTRY=NUMBER", help="A term of a function to bound. Repeatable.")
    ] = None,
    ratio: Annotated[Terms, Option(metavar="ENTRY/ENTRY", help="A ratio to bound. Repeatable.")] = None,
    representative: Annotated[
        Terms, Option(help="margin, conditioned, analytic or nearest. Repeatable.")
    ] = None,
    prior: Annotated[str | None, Option(metavar="GAME", help="Its costs are the guess for nearest.")] = None,
    chebyshev: Annotated[bool, Option("--chebyshev", help="The centre of the largest ball.")] = False,
    minimax: Annotated[bool, Option("--minimax", help="The centre of the bounds.")] = False,
    vertices: Annotated[bool, Option("--vertices", help="All vertices of a polytope.")] = False,
    extreme: Annotated[
        Terms, Option(metavar="ENTRY=NUMBER", help="A term of a direction to maximise. Repeatable.")
    ] = None,
    sample: Annotated[int | None, Option(metavar="COUNT", help="Draw this many costs.")] = None,
    seed: int = 0,
    contains: Annotated[
        str | None, Option(metavar="GAME", help="Test whether its costs are in the sets.")
    ] = None,
    sensitivity: Annotated[
        bool, Option("--sensitivity", help="Which parts of the plant the cost depends on most.")
    ] = False,
    plot: Annotated[str | None, Option(metavar="FILE", help="Draw the sets as .png, .pdf or .svg.")] = None,
    json: JsonOption = None,
) -> None:
    """Explore what the data leaves open: bounds, centres, extreme points and samples.

    \b
    Examples:
      isdg-opt explore result.json --chebyshev --vertices
      isdg-opt explore result.json --sensitivity
      isdg-opt explore result.json --player 1 --ratio 'Q[x1]/R[u1]'
      isdg-opt explore result.json --extreme 'Q[x1]=1' --extreme 'R[u2]=-2'
    """
    check_outputs([json, plot], [result, prior, contains])
    if plot is not None and (normalization or not plot.lower().endswith((".png", ".pdf", ".svg"))):
        raise InputError(
            "--plot needs a .png, .pdf or .svg file, and draws at the result's own normalization."
        )
    if sensitivity and normalization:
        raise InputError("--sensitivity is at the result's own normalization. Choose that in identify.")
    loaded = isdg.load_result(result)
    chosen = _chosen(loaded, player)
    priors, tested = _costs(prior), _costs(contains)
    kinds = [
        *(representative or ()),
        *(["nearest"] if priors and "nearest" not in (representative or ()) else []),
    ]
    asked = any((function, ratio, kinds, chebyshev, minimax, vertices, extreme, sample is not None, contains))
    asked = asked or sensitivity
    texts, documents = [], []
    with working("Exploring"):
        for one in chosen:
            cone = ((nearest and one.nearest) or one).solution_set
            cone = cone if normalization is None else cone.normalized(normalization)
            found = _Found(loaded, one, cone.dimension, cone.normalization)
            if cone.caveat:
                found.add("caveat", cone.caveat, cone.caveat)
            if cone.is_empty:
                found.lines.append("The set is empty. Add --nearest for the nearest gain that has a cost.")
            else:
                if bounds or entry or not asked:
                    table = isdg.Table.of(cone.identifiability(entry or None))
                    found.add("bounds", list(table), repr(table))
                if function:
                    found.range(
                        "function",
                        "The function",
                        cone.function_bounds(arguments.function(function, "--function")),
                    )
                for text in ratio or ():
                    found.range(text, text, cone.ratio_bounds(*arguments.ratio(text)))
                for kind in kinds:
                    guess = _own(priors, one) if kind == "nearest" and priors else None
                    found.costs(kind, f"Representative: {kind}", [cone.representative(kind, guess)])
                if chebyshev:
                    ball = cone.chebyshev_center()
                    fit = (
                        "exact"
                        if ball.exact
                        else f"guaranteed to fit; none above {ball.upper_bound:.6g} does"
                    )
                    title = f"Chebyshev centre, radius {ball.radius:.6g} ({fit})"
                    found.costs(
                        "chebyshev", title, [ball.cost], radius=ball.radius, upper_bound=ball.upper_bound
                    )
                if minimax:
                    middle = cone.minimax_center()
                    title = f"Minimax centre, off by at most {middle.error:.6g} in any entry"
                    found.costs("minimax", title, [middle.cost], error=middle.error)
                if vertices:
                    found.costs("vertices", "Vertices", cone.vertices())
                if extreme:
                    found.costs(
                        "extreme",
                        "Extreme point",
                        [cone.extreme_point(arguments.function(extreme, "--extreme"))],
                    )
                if sample is not None:
                    found.costs("samples", "Samples", cone.sample(sample, seed))
            if sensitivity:
                found.sensitivity()
            if tested:
                inside = cone.contains(_own(tested, one))
                found.add(
                    "contains", inside, f"The cost in {contains} is {'' if inside else 'not '}in the set."
                )
            texts.append("\n\n".join(found.lines))
            documents.append(found.document)
        if plot is not None:
            _plot(chosen, entry, plot)
    deliver("\n\n".join(texts), json, {"players": documents})


class _Found:
    """One player's answers, as text and as JSON."""

    def __init__(self, result: Result, player: PlayerResult, dimension: int, normalization: str) -> None:
        self.system, self.player = result.system, player
        self.lines = [f"{player.name}: a cone of dimension {dimension}, at the scale {normalization}."]
        self.document: dict[str, Any] = {
            "name": player.name,
            "dimension": dimension,
            "normalization": normalization,
        }

    def add(self, key: str, value: object, text: str) -> None:
        self.document[key] = value
        self.lines.append(text)

    def sensitivity(self) -> None:
        from isdg_opt.planning.sensitivity import plant_sensitivity

        table = plant_sensitivity(self.player)
        self.add("sensitivity", list(table), repr(table))

    def range(self, key: str, title: str, found: Any) -> None:
        self.add(key, vars(found), f"{title} lies between {found.low:.6g} and {found.high:.6g}.")

    def costs(self, key: str, title: str, costs: Sequence[Weights], **more: float) -> None:
        from isdg_opt.model.entries import as_entry

        entries = {name: as_entry(self.system, name) for name in self.player.entries}
        flags = [{"admissible": cost.admissible} if hasattr(cost, "admissible") else {} for cost in costs]
        rows = [
            {name: entry.of(cost) for name, entry in entries.items()} | flag
            for cost, flag in zip(costs, flags)
        ]
        records = (
            [{"entry": name, "value": value} for name, value in rows[0].items()] if len(rows) == 1 else rows
        )
        documents = [cost.to_dict() | flag | more for cost, flag in zip(costs, flags)]
        self.add(
            key,
            documents if key in ("vertices", "samples") else documents[0],
            f"{title}\n{isdg.Table.of(records, digits=6)}",
        )


def _chosen(result: Result, texts: Terms) -> list[PlayerResult]:
    wanted = arguments.players(result.system, texts)
    chosen = [player for player in result.players if wanted is None or player.index in wanted]
    if wanted is not None and len(chosen) < len(set(wanted)):
        raise InputError(f"The result holds only {', '.join(player.name for player in result.players)}.")
    return chosen


def _costs(path: str | None) -> list[Cost] | None:
    costs = None if path is None else isdg.load_game(path).costs
    if path is not None and costs is None:
        raise InputError(f"{path} has no costs. Add Q and R.")
    return costs


def _own(costs: list[Cost], player: PlayerResult) -> Weights:
    if player.index >= len(costs):
        raise InputError(f"That game has no cost for {player.name}. Give one with the result's players.")
    return costs[player.index]


def _plot(players: list[PlayerResult], entries: Terms, path: str) -> None:
    from matplotlib.figure import Figure

    from isdg_opt.io.atomic import write_atomic

    figure = Figure(figsize=(5 * len(players), 4.5), layout="constrained")
    for k, player in enumerate(players, start=1):
        axes = figure.add_subplot(1, len(players), k, projection="3d" if len(entries or ()) == 3 else None)
        isdg.plot_solution_set(player, entries or None, ax=axes)
    content = io.BytesIO()
    figure.savefig(content, format=os.path.splitext(path)[1][1:].lower(), dpi=150)
    write_atomic(path, content.getvalue())
