"""Centres, vertices and extreme points. In ``hidden`` sets Q_11 = 3R, and the other weights are free."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import null_space

import isdg_opt as isdg
from tests import textbook
from tests.textbook import DIAGONAL, double_integrator, flat, player_of

PAPER = [
    ([(0.731877, 0.268123, 0), (0, 0.348365, 0.651635)], (0.365938, 0.308244, 0.325818), 0.491607),
    ([(0.707023, 0, 0.292977), (0, 0.569198, 0.430802)], (0.353512, 0.284599, 0.361889), 0.459038),
]


@pytest.mark.parametrize("solver", ["auto", "scs"])
@pytest.mark.parametrize("i", [0, 1])
def test_the_papers_example(i, solver):
    vertices, center, radius = PAPER[i]
    cone = player_of(isdg.example_game("paper"), i, solver=solver).solution_set
    ball = cone.chebyshev_center()
    assert (cone.dimension, cone.is_polytope, ball.exact) == (2, True, True)
    np.testing.assert_allclose([flat(vertex) for vertex in cone.vertices()], vertices, atol=1e-6)
    np.testing.assert_allclose([*flat(ball.cost), ball.radius], [*center, radius], atol=1e-6)
    np.testing.assert_allclose(flat(cone.minimax_center().cost), center, atol=1e-6)
    assert cone.minimax_center().error == pytest.approx(vertices[0][0] / 2, abs=1e-6)
    assert [vertex.admissible for vertex in cone.vertices()] == [True, False]


def test_a_triangles_centre_is_its_incentre(hidden):
    cone = hidden(2, structure=DIAGONAL)
    corners = np.array([flat(vertex) for vertex in cone.vertices()])
    np.testing.assert_allclose(
        corners[:, [0, 4, 8, 9]], [[0.75, 0, 0, 0.25], [0, 1, 0, 0], [0, 0, 1, 0]], atol=1e-9
    )
    sides = np.linalg.norm(np.roll(corners, 1, 0) - np.roll(corners, -1, 0), axis=1)
    half = sides.sum() / 2
    ball = cone.chebyshev_center()
    assert ball.radius == pytest.approx(np.sqrt(np.prod(half - sides) / half), abs=1e-7)
    np.testing.assert_allclose(flat(ball.cost), sides @ corners / sides.sum(), atol=1e-7)
    np.testing.assert_allclose(flat(cone.representative("analytic")), [0.5, 0.25, 0.25] @ corners, atol=1e-8)


def test_a_box_has_all_its_corners(hidden):
    limits = {f"Q[x{k}]": (1, k) for k in (2, 3, 4)}
    cone = hidden(3, structure=isdg.Structure(diagonal=True, known={"R[u1]": 1}, bounds=limits))
    corners = {tuple(vertex.Q.diagonal().round(8)) for vertex in cone.vertices()}
    assert corners == {(3, a, b, c) for a in (1, 2) for b in (1, 3) for c in (1, 4)}
    assert cone.chebyshev_center().radius == pytest.approx(0.5)
    for direction in ({"Q[x2]": 1}, {"Q[x1]": 1}, {"Q[x3]": -1, "Q[x4]": 1}):
        assert tuple(cone.extreme_point(direction).Q.diagonal().round(6)) in corners


def test_a_disc_is_bracketed_tightly(hidden):
    structure = isdg.Structure(blocks=[[1, 2]], constraints=lambda Q, R: [Q[1, 1] + Q[2, 2] == 0.6])
    cone = hidden(2, structure=structure)
    ball, radius = cone.chebyshev_center(), 0.6 / np.sqrt(2)
    assert radius * (1 - 1e-6) <= ball.radius <= radius <= ball.upper_bound + 1e-9 <= 1.05 * radius
    with pytest.raises(isdg.GeometryError, match="extreme_point"):
        cone.vertices()


def test_the_guaranteed_ball_fits(curved):
    _, cone = curved
    ball = cone.chebyshev_center()
    assert 0.6 * ball.upper_bound < ball.radius <= ball.upper_bound
    points = np.array([flat(cost) for cost in cone.sample(100, seed=0)]) - flat(ball.cost)
    axes = np.linalg.svd(points)[2][: cone.dimension - 1]
    Q, R = axes[:, :9].reshape(-1, 3, 3), axes[:, 10:].reshape(-1, 2, 2)
    vectors = np.random.default_rng(0).standard_normal((20000, 3))
    distances = [ball.cost.R[0].item() / np.linalg.norm(axes[:, 9])]
    for E, X, v in ((Q, ball.cost.Q, vectors), (R, ball.cost.R[1], vectors[:, :2])):
        reach = np.linalg.norm(np.einsum("sa,kab,sb->sk", v, E, v), axis=1)
        distances.append((np.einsum("sa,ab,sb->s", v, X, v) / reach).min())
    assert ball.radius <= min(distances) * (1 + 1e-7) <= ball.upper_bound * 1.01


@pytest.mark.parametrize(
    "direction", [{"Q[x1]": -1}, {"R[u2_1]": -1, "R[u2_2]": -1}, {"Q[x1,x2]": 1}, {"Q[x1]": 0}]
)
def test_an_extreme_point_is_optimal_and_lies_on_no_segment(curved, direction):
    game, cone = curved
    point = cone.extreme_point(direction)
    values = {
        "Q[x1]": point.Q[0, 0],
        "Q[x1,x2]": point.Q[0, 1],
        "R[u2_1]": point.R[1][0, 0],
        "R[u2_2]": point.R[1][1, 1],
    }
    assert sum(c * values[name] for name, c in direction.items()) == pytest.approx(
        cone.function_bounds(direction).high, abs=1e-6
    )
    M = isdg.kernel_matrix(game.system, game.gains, 0)
    assert np.abs(M @ flat(point)).max() < 1e-9
    moves, start, ranks = [], 0, []
    for weight in (point.Q, *point.R):
        eigenvalues, vectors = np.linalg.eigh(weight)
        span = vectors[:, eigenvalues > 1e-9].T
        ranks.append(len(span))
        for a, b in zip(*np.triu_indices(len(span))):
            moves.append(np.zeros(M.shape[1]))
            moves[-1][start : start + weight.size] = (
                np.outer(span[a], span[b]) + np.outer(span[b], span[a])
            ).ravel()
        start += weight.size
    assert null_space(np.vstack([M @ np.transpose(moves)]), 1e-7).shape[1] == 1
    assert point.admissible == (ranks[:2] == [3, 1])


@pytest.mark.parametrize("normalization", ["trace", "control", "Q[x2]"])
def test_representatives_agree_with_plain_programs(curved, normalization):
    game, cone = curved[0], curved[1].normalized(normalization)
    Q, R, constraints = textbook.solution_set(game.system, game.gains, 0)
    t, eye = cp.Variable(), np.eye(3)
    sandwich = [Q >> eye, R[0] >= 1, Q << t * eye, R[0] <= t]
    best = cone.representative("conditioned")
    values = np.append(np.linalg.eigvalsh(best.Q), best.R[0])
    assert values.max() / values.min() == pytest.approx(
        cp.Problem(cp.Minimize(t), constraints + sandwich).solve(cp.CLARABEL), rel=1e-4
    )

    scale = {"trace": textbook.trace(Q, R), "control": R[0][0, 0], "Q[x2]": Q[1, 1]}[normalization]
    constraints = [*constraints, scale == 1]
    widest = cone.representative("margin")
    assert min(np.linalg.eigvalsh(widest.Q)[0], widest.R[0].item()) == pytest.approx(
        cp.Problem(cp.Maximize(t), [*constraints, Q >> t * eye, R[0] >= t]).solve(cp.CLARABEL), abs=1e-6
    )

    prior = isdg.Cost(np.diag([0.02, 1, 9]), [1, np.eye(2)])
    target = flat(prior) / (13.02 if normalization == "trace" else 1)
    vector = cp.hstack([cp.vec(weight, "C") for weight in (Q, *R)])
    assert np.linalg.norm(flat(cone.representative("nearest", prior)) - target) == pytest.approx(
        cp.Problem(cp.Minimize(cp.norm(vector - target)), constraints).solve(cp.CLARABEL), rel=1e-5
    )


def test_the_analytic_centre_maximises_the_determinants(curved):
    game, cone = curved
    Q, R, constraints = textbook.solution_set(game.system, game.gains, 0)
    goal = cp.Maximize(sum(cp.log_det(weight) for weight in (Q, *R)))
    cp.Problem(goal, [*constraints, textbook.trace(Q, R) == 1]).solve(cp.CLARABEL)
    np.testing.assert_allclose(cone.representative("analytic").Q, Q.value, atol=1e-4)


def test_a_set_without_interior_is_a_single_ray():
    # The kernel has dimension 2, but only Q = diag(1, 0), R = 1 in it is semidefinite.
    cone = player_of(double_integrator(1, np.sqrt(2))).solution_set
    ball, (vertex,) = cone.chebyshev_center(), cone.vertices()
    assert (cone.dimension, ball.radius, vertex.admissible) == (1, 0, False)
    others = [cone.extreme_point("Q[x1,x2]"), *cone.sample(2), *cone.bounds(), cone.representative()]
    for cost in (ball.cost, vertex, *others):
        np.testing.assert_allclose(flat(cost), [0.5, 0, 0, 0, 0.5], atol=1e-7)


def test_a_face_keeps_the_directions_that_are_still_free():
    system = isdg.System([[0, 1, 0], [0, 0, 0], [0, 0, -1]], [[[0], [1], [0]]])
    cone = player_of(isdg.Game(system, gains=[[[1, np.sqrt(2), 0]]])).solution_set
    assert cone.dimension == 2
    np.testing.assert_allclose([v.Q.diagonal() for v in cone.vertices()], [[0.5, 0, 0], [0, 0, 1]], atol=1e-7)


@pytest.mark.parametrize(("n", "weighed"), [(3, 1), (6, 1), (8, 1), (7, 2)])
def test_a_chain_of_integrators_has_its_exact_face_in_any_coordinates(n, weighed):
    T = np.linalg.qr(np.random.default_rng(n).standard_normal((n, n)))[0] if n == 6 else np.eye(n)
    system = isdg.System(T.T @ np.eye(n, k=1) @ T, [T.T[:, -1:]])
    truth = isdg.Cost(T[:weighed].T @ T[:weighed], [1])
    player = player_of(isdg.Game(system, gains=isdg.solve_nash(system, [truth]).gains))
    assert (player.status, player.solution_set.dimension, player.solution_set.is_sharp) == (
        "boundary",
        weighed,
        True,
    )
    assert len(player.certificate.unweighted) == n - weighed
    assert np.diag(T @ player.cost.Q @ T.T) == pytest.approx(
        np.diag(T @ truth.Q @ T.T) / (1 + weighed), abs=1e-7
    )


@pytest.mark.parametrize("repeats", [1, 2, 3])
def test_bounds_hold_where_round_off_moves_the_face(repeats):
    # The weighted output has repeated zeros at the frequency 1, so the exact set is one ray.
    output = (np.polynomial.Polynomial([1, 0, 1]) ** repeats).coef
    n = len(output)
    system, truth = isdg.System(np.eye(n, k=1), [np.eye(n)[:, -1:]]), isdg.Cost(np.outer(output, output), [1])
    player = player_of(isdg.Game(system, gains=isdg.solve_nash(system, [truth]).gains))
    low, high = map(flat, player.solution_set.bounds())
    for cost in (flat(textbook.unit_trace(truth)), flat(player.cost)):
        assert ((low - 1e-6 <= cost) & (cost <= high + 1e-6)).all()
    assert player.solution_set.is_sharp == (repeats == 1) == (player.solution_set.dimension == 1)


def test_an_empty_set_says_so():
    cone = player_of(double_integrator(1, 1)).solution_set
    assert (cone.dimension, cone.is_empty, cone.vertices()) == (0, True, [])
    assert not cone.contains(isdg.Cost(np.eye(2), [1]))
    for question in (cone.bounds, cone.chebyshev_center, cone.representative, lambda: cone.sample(1)):
        with pytest.raises(isdg.GeometryError, match="empty"):
            question()


def test_contains_holds_at_any_scale_and_for_members_only(curved):
    game, cone = curved
    truth = game.costs[0]
    for scale in (1e-12, 1e12):
        assert cone.contains(isdg.Cost(scale * truth.Q, [scale * R for R in truth.R]))
    assert not cone.contains(isdg.Cost(1.001 * truth.Q, truth.R))
    assert not cone.contains(isdg.Weights(-truth.Q, [-R for R in truth.R]))
    assert not cone.contains(isdg.Cost(0 * truth.Q, [0 * R for R in truth.R]))
