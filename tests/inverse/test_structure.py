import cvxpy as cp
import numpy as np
import pytest

import isdg_opt as isdg
from isdg_opt import Structure
from tests import textbook
from tests.textbook import player_of

H = np.array([[1.0, 0, 2, 0], [0, 1, 0, -1]])
BAND = np.abs(np.subtract.outer(range(4), range(4))) <= 1
BLOCKS = np.kron(np.eye(2), np.ones((2, 2))) > 0
FULL = np.array([[2, 0.5, 0.2, 0.1], [0.5, 2, -0.4, 0.3], [0.2, -0.4, 1, 0.2], [0.1, 0.3, 0.2, 3]])


def planted(Q):
    system = isdg.random_game(4, (1, 2), seed=5).system
    costs = [isdg.Cost(Q, [1, 0.2 * np.eye(2)]), isdg.Cost(np.eye(4), [0, np.eye(2)])]
    return isdg.Game(system, costs, isdg.solve_nash(system, costs).gains)


def outputs(Q, R):
    W = cp.Variable((2, 2), PSD=True)
    return [(Q - H.T @ W @ H)[np.triu_indices(4)] == 0]


KINDS = {
    "diagonal": (
        np.diag(np.diag(FULL)),
        Structure(diagonal="Q"),
        lambda Q, R: [Q[np.triu_indices(4, 1)] == 0],
    ),
    "blocks": (FULL * BLOCKS, Structure(blocks=[[0, 1], ["x3", "x4"]]), lambda Q, R: [Q[:2, 2:] == 0]),
    "pattern": (FULL * BAND, Structure(pattern=BAND), lambda Q, R: [Q[np.nonzero(np.triu(~BAND))] == 0]),
    "outputs": (H.T @ FULL[:2, :2] @ H, Structure(outputs=H), outputs),
    "no cross": (FULL, Structure(cross_weights=False), lambda Q, R: [cp.trace(R[1]) == 0]),
    "ratio": (FULL, Structure(ratios={("Q[x1]", "R[u1]"): 2}), lambda Q, R: [Q[0, 0] == 2 * R[0][0, 0]]),
    "bounds": (FULL, Structure(bounds={"Q[x1,x2]": (0, 0.1)}), lambda Q, R: [Q[0, 1] >= 0, Q[0, 1] <= 0.1]),
    "linear": (FULL, Structure(constraints=lambda Q, R: [Q[3, 3] >= Q[2, 2] + 0.1]), None),
    "nonlinear": (
        FULL,
        Structure(constraints=lambda Q, R: [cp.norm(Q[0] - [0.2, 0.05, 0, 0]) <= 0.06]),
        None,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_verdict_and_bounds_agree_with_a_plain_program(kind):
    truth, structure, conditions = KINDS[kind]
    game = planted(truth)
    result = isdg.identify(game.system, gains=game.gains, structure=[structure, None])
    player = result.players[0]
    assert player.status == ("boundary" if kind == "outputs" else "feasible")
    assert all(result.verify())
    assert ("beyond exact checking" in player.certificate.verify().message) == (kind == "nonlinear")
    assert player.solution_set.contains(game.costs[0]) == (kind != "no cross")

    Q, R, constraints = textbook.solution_set(game.system, game.gains, 0)
    constraints += [textbook.trace(Q, R) == 1, *(conditions or structure.constraints)(Q, R)]
    low, high = player.solution_set.bounds(["Q[x1]", "Q[x1,x2]", "Q[x4]"])
    for a, b in ((0, 0), (0, 1), (3, 3)):
        assert [low.Q[a, b], high.Q[a, b]] == pytest.approx(textbook.extremes(Q[a, b], constraints), abs=2e-6)
    cone = player.solution_set
    members = [player.cost, cone.chebyshev_center().cost, *cone.sample(3, seed=0)]
    for cost in members + [cone.representative(name) for name in ("margin", "conditioned", "analytic")]:
        assert cone.contains(cost)
        assert textbook.gap(game.system, game.gains, 0, cost) < 1e-6
        assert low.Q[0, 1] - 1e-7 <= cost.Q[0, 1] <= high.Q[0, 1] + 1e-7


def test_known_entries_fix_the_scale():
    game = planted(FULL)
    known = Structure(known={"R[u1]": 1, "Q[x1]": 2, ("R", 1, 0, 1): 0}, bounds={"Q[x2]": (1.5, None)})
    player = player_of(game, structure=[known, None])
    assert (player.cost.R[0].item(), player.cost.Q[0, 0], player.cost.R[1][0, 1]) == pytest.approx((1, 2, 0))
    assert player.solution_set.bounds(["Q[x2]"])[0].Q[1, 1] == pytest.approx(1.5)
    assert player.certificate.verify()


@pytest.mark.parametrize(
    "structure",
    [
        Structure(bounds={"Q[x1]": (0.8, None)}),
        Structure(known={"Q[x1]": 3, "R[u1]": 1}),
        Structure(ratios={("Q[x1]", "R[u1]"): 3}),
        Structure(constraints=lambda Q, R: [R[0] >= 0.4]),
        Structure(constraints=lambda Q, R: [cp.square(R[0][0, 0] - 0.5) <= 0.01]),
    ],
)
def test_a_structure_beyond_the_papers_segment_is_infeasible(structure):
    # Player 1's segment has Q <= 0.732, R_11 <= 0.349 and Q/R_11 <= 2.73.
    game = isdg.example_game("paper")
    result = isdg.identify(game.system, gains=game.gains, structure=[structure, None])
    assert result.players[0].status == "infeasible"
    assert result.players[0].gain_gap > 1e-3
    assert all(result.verify())


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        (Structure(bounds={"Q[x1]": (2, 3)}), "No cost at all"),
        (Structure(known={"R[u1]": 0}), "own control"),
        (Structure(known={"Q[x9]": 1}), "not an entry"),
        (Structure(outputs=[[1, 0]]), "one column for each"),
        (Structure(blocks=[["x1", "u1"]]), "states only"),
        (Structure(constraints=lambda Q, R: [cp.square(Q) >= 1]), "convex"),
        ("diagonal", "must be a Structure"),
        ([None], "list for the game's 2 players"),
    ],
)
def test_a_bad_structure_is_named(structure, message):
    with pytest.raises(isdg.InputError, match=message):
        player_of(isdg.example_game("paper"), structure=structure)


def test_an_entry_normalization_finds_a_cost_where_that_entry_is_positive():
    game = isdg.random_game(3, (1, 1), seed=0)
    for entry, (a, b) in (("Q[x1,x2]", (0, 1)), ("Q[x2,x3]", (1, 2)), ("Q[x1,x3]", (0, 2))):
        player = player_of(game, normalization=entry)
        assert player.cost.Q[a, b] == pytest.approx(1)
        assert player.certificate.verify()
    with pytest.raises(isdg.InputError, match="never positive"):
        player_of(textbook.double_integrator(1, np.sqrt(2)), normalization="Q[x2]")
