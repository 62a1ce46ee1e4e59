"""What a claim is about, in words that come from the very rules that the checker reads."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from isdg_opt.checker.delay import slower_than
from isdg_opt.checker.reading import Document, RulesData, Terms, read_rules, require

_LISTED = 12
"""A longer list is cut short, and says how many it leaves out."""


JOINT_WEIGHT = "[[Q, N], [N', R_ii]]"

STATIONARY = (
    "Under noisy perception with motor noise, a best response means only that the gain is stationary in the "
    "coupled equations of control and estimation. That it is their global optimum is not proved, and the "
    "player's filter is taken as given."
)


def describe_rules(game: Document, player: int, rules: Document) -> str:
    """The class of costs and any delays, from a result file's ``game`` and a player's ``rules``."""
    names = [game["states"], *game["controls"]]
    require(len(names) == 1 + len(game["players"]), "the names are not the game's")
    read = read_rules(rules, list(map(len, names)), player)
    admissible = "semidefinite weights, a definite R_ii on the player's own controls and no cross term"
    if read.crossed is not None:
        admissible = f"a cross term N, semidefinite weights {JOINT_WEIGHT} and R_ij, and a definite R_ii"
    if "play" in rules:
        admissible = "a semidefinite Q, a definite weight on each player's controls and no cross term"
        owners = np.repeat(np.arange(len(rules["inputs"])), rules["inputs"])
        # R is always zero between two players' controls. Only a diagonal R is described with those zeros.
        whole = read.patterns[1] | (owners != owners[:, None])
        if whole.all() or read.patterns[1].sum() > len(owners):
            read.patterns[1] = whole
    parts = _restrictions(read, names, game["players"])
    costs = f"only those with {'; '.join(parts)}; and with" if parts else "all with"
    delays = [f"{delay:g} for {name}" for delay, name in zip(game.get("delay", ()), game["players"]) if delay]
    text = f"Costs considered: {costs} {admissible}."
    return f"{text} Delays in steps: {', '.join(delays)}." if delays else text


def quicker_assumption(name: str, slower: Sequence[str]) -> str:
    """What "best response" means for a player whose partners have longer delays."""
    return (
        f"{name} is assumed to take {' and '.join(slower)} to be as quick as themselves. This is an "
        "approximation: in the game with all its delays, another law can cost less."
    )


def assumptions(games: Sequence[Document], player: int) -> list[str]:
    """``quicker_assumption`` and ``STATIONARY``, if they apply in some condition."""
    names = games[0]["players"]
    slower = {j for game in games if "delay" in game for j in slower_than(game["delay"], player)}
    found = [quicker_assumption(names[player], [names[j] for j in sorted(slower)])] if slower else []
    if any(game["estimation_cost"][player] for game in games if "estimation_cost" in game):
        found.append(STATIONARY)
    return found


def cross_term_hint(games: Sequence[Document], rules: Document) -> str:
    """What to add to the verdict ``infeasible``, where a cross term was not considered and could be."""
    if (
        rules.get("cross_term")
        or "play" in rules
        or any(np.any(game.get(key, 0)) for game in games for key in ("delay", "estimation_cost"))
    ):
        return ""
    return (
        "A weight on an acceleration, or on another output that includes the control, is a cross term and "
        "could explain the gain: try Structure(cross_term=True), or --cross-term."
    )


def _restrictions(rules: RulesData, names: Sequence[Sequence[str]], players: Sequence[str]) -> list[str]:
    """One phrase for each way in which the rules restrict the cost."""
    n, H, patterns = len(names[0]), rules.outputs, list(rules.patterns)
    labels, rows, parts = ["Q", *(f"R on {player}" for player in players)], list(names), []
    signals = [*names[0], *(() if rules.crossed is None else names[1 + rules.crossed])]
    if H is not None:
        outputs = [
            f"y{k + 1} = {_sum([(c, s) for c, s in zip(row, signals) if c])}" for k, row in enumerate(H)
        ]
        first = "Q" if rules.crossed is None else JOINT_WEIGHT
        parts.append(f"{first} = H'WH for the outputs {_listed(outputs)}")
        labels[0], rows[0] = "W", [f"y{k + 1}" for k in range(len(H))]
    elif rules.crossed is not None:
        joint, own = patterns[0], 1 + rules.crossed
        patterns[0], patterns[own] = joint[:n, :n], patterns[own] & joint[n:, n:]
        if zeros := [f"[{signals[a]},{signals[n + b]}]" for a, b in np.argwhere(~joint[:n, n:])]:
            parts.append(f"N zero at {_listed(zeros)}")
    parts += [_pattern(*each) for each in zip(labels, rows, patterns) if not each[2].all()]
    if rules.linear:
        parts.append(_listed([_condition(*row, [signals, *names[1:]], n) for row in rules.linear]))
    return parts + ["your own nonlinear constraints"] * rules.custom


def _pattern(label: str, names: Sequence[str], allowed: NDArray[np.bool_]) -> str:
    """A weight's zero pattern in words, such as ``Q diagonal and zero on x2``."""
    live = allowed.diagonal()
    if not live.any():
        return f"{label} zero"
    inner = allowed | ~np.outer(live, live)
    facts = [] if live.all() else [f"zero on {_listed([n for n, on in zip(names, live) if not on])}"]
    if live.sum() > 1 and allowed.sum() == live.sum():
        facts.insert(0, "diagonal")
    elif not inner.all():
        facts.append(
            f"zero at {_listed([f'[{names[a]},{names[b]}]' for a, b in np.argwhere(np.triu(~inner))])}"
        )
    return f"{label} {' and '.join(facts)}"


def _condition(terms: Terms, relation: str, names: Sequence[Sequence[str]], n: int) -> str:
    """A linear condition as an equation or an inequality, with positive coefficients on both sides.

    ``names`` labels each weight's rows. ``names[0]`` has the n states, and then the controls of a cross term.
    """
    totals: dict[str, float] = {}
    for (w, a, b), coefficient in terms.items():
        name = f"{'R' if w or a >= n else 'N' if b >= n else 'Q'}[{names[w][a]},{names[w][b]}]"
        totals[name] = totals.get(name, 0.0) + coefficient
    named = [(c, name) for name, c in totals.items() if c]
    left, right = [(c, name) for c, name in named if c > 0], [(-c, name) for c, name in named if c < 0]
    return f"{_sum(left)} {'=' if relation == '==' else relation} {_sum(right)}"


def _sum(terms: Sequence[tuple[float, str]]) -> str:
    parts = [f"{'-' if c < 0 else '+'} {f'{abs(c):.7g} '.removeprefix('1 ')}{name}" for c, name in terms]
    return _listed(parts, " ").removeprefix("+ ") or "0"


def _listed(items: Sequence[str], separator: str = ", ") -> str:
    return separator.join(items[:_LISTED]) + f" and {len(items) - _LISTED} more" * (len(items) > _LISTED)
