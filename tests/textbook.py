"""Slow, plain computations from the definitions, which share no code with the package."""

import json

import cvxpy as cp
import numpy as np

import isdg_opt as isdg


def closed(system, gains):
    F = system.A - sum(B @ K for B, K in zip(system.B, gains))
    return F, [C - sum(d @ K for d, K in zip(D, gains)) for C, D in system.noise]


def operator(system, gains):
    F, G = closed(system, gains)
    eye = np.eye(len(F))
    drift = (
        np.kron(F.T, F.T) - np.kron(eye, eye) if system.discrete else np.kron(F.T, eye) + np.kron(eye, F.T)
    )
    return drift + sum(np.kron(g.T, g.T) for g in G) - system.discount * np.kron(eye, eye)


def value(system, gains, cost, i=0):
    W = cost.Q + sum(K.T @ R @ K for K, R in zip(gains, cost.R))
    if cost.N is not None:
        W = W - cost.N @ gains[i] - (cost.N @ gains[i]).T
    return np.linalg.solve(operator(system, gains), -W.ravel()).reshape(W.shape)


def best_response(system, gains, i, cost):
    gains = list(gains)
    for _ in range(40):
        P = value(system, gains, cost, i)
        F, G = closed(system, [0 * K if j == i else K for j, K in enumerate(gains)])
        pairs = [(D[i], g) for (_, D), g in zip(system.noise, G)] + [(system.B[i], F)] * system.discrete
        slope = sum(D.T @ P @ g for D, g in pairs) + (0 if system.discrete else system.B[i].T @ P)
        slope = slope + (0 if cost.N is None else cost.N.T)
        gains[i] = np.linalg.solve(cost.R[i] + sum(D.T @ P @ D for D, _ in pairs), slope)
    return gains[i]


def gap(system, gains, i, cost):
    return np.linalg.norm(best_response(system, gains, i, cost) - gains[i]) / (np.linalg.norm(gains[i]) or 1)


def flat(cost):
    """Coordinates in which the Euclidean norm is the Frobenius norm."""
    return np.concatenate([cost.Q.ravel(), *(R.ravel() for R in cost.R)])


def unit_trace(cost):
    total = np.trace(cost.Q) + sum(np.trace(R) for R in cost.R)
    return isdg.Cost(cost.Q / total, [R / total for R in cost.R])


def is_admissible(cost, i, definite_Q=True):
    least = [np.linalg.eigvalsh(weight)[0] for weight in (cost.Q, *cost.R)]
    return min(least) >= 0 and least[1 + i] > 0 and (least[0] > 0 or not definite_Q)


def solution_set(system, gains, i):
    """CVXPY variables Q and R, and the continuous-time equilibrium conditions with P as an unknown."""
    Q, P = (cp.Variable(system.A.shape, symmetric=True) for _ in range(2))
    R = [cp.Variable((m, m), symmetric=True) for m in system.n_inputs]
    F, G = closed(system, gains)
    riccati = F.T @ P + P @ F + sum(g.T @ P @ g for g in G) + Q + sum(K.T @ r @ K for K, r in zip(gains, R))
    slope = system.B[i].T @ P + sum(D[i].T @ P @ g for (_, D), g in zip(system.noise, G))
    upper = np.triu_indices(len(F))
    return Q, R, [riccati[upper] == 0, R[i] @ gains[i] == slope, Q >> 0, *(r >> 0 for r in R)]


def trace(Q, R):
    return cp.trace(Q) + sum(cp.trace(r) for r in R)


def extremes(expression, constraints):
    return [
        cp.Problem(goal(expression), constraints).solve(cp.CLARABEL) for goal in (cp.Minimize, cp.Maximize)
    ]


def transformed(game, T, S, speed=1.0):
    """The system and gains in the coordinates x = T x', u_j = S_j u_j', with time running faster."""
    system, back, root = game.system, np.linalg.inv(T), np.sqrt(speed)
    noise = [(root * back @ C @ T, [root * back @ d @ s for d, s in zip(D, S)]) for C, D in system.noise]
    B = [speed * back @ b @ s for b, s in zip(system.B, S)]
    moved = isdg.System(speed * back @ system.A @ T, B, noise=noise, time=system.time)
    return moved, [np.linalg.solve(s, K @ T) for s, K in zip(S, game.gains)]


def cases(reference, folder):
    """Each case's name, game and allowed statuses."""
    paths = sorted((reference / "cases" / folder).glob("*.json"))
    assert paths
    return [
        (path.stem, isdg.load_game(path), json.loads(path.read_text())["meta"]["expect"]) for path in paths
    ]


def double_integrator(k1, k2):
    """Feasible if k2² > 2 k1, on the boundary at equality, and infeasible below."""
    return isdg.Game(isdg.System([[0, 1], [0, 0]], [[[0], [1]]]), gains=[[[k1, k2]]])


def crossed_game(seed, **options):
    """A noisy game of two players whose costs have cross terms."""
    game, rng, costs = isdg.random_game(2, (1, 1), seed=seed, **options), np.random.default_rng(seed), []
    for i, cost in enumerate(game.costs):
        shift = 0.5 * rng.standard_normal((1, 2))
        costs.append(isdg.Cost(cost.Q + shift.T @ cost.R[i] @ shift, cost.R, N=shift.T @ cost.R[i]))
    return isdg.Game(game.system, costs, isdg.solve_nash(game.system, costs).gains)


def player_of(game, i=0, **options):
    return isdg.identify(game.system, gains=game.gains, **options).players[i]


def recording(game, trials, seed, noise=0.1, gains=None):
    starts = np.random.default_rng([seed, 1]).standard_normal((trials, game.system.n_states))
    dt = 1.0 if game.system.discrete else 0.03
    duration = 10 if game.system.discrete else 1.5
    return isdg.simulate(
        game.system, gains or game.gains, starts, duration, dt, seed=seed, sensor_noise=noise
    )


DIAGONAL = isdg.Structure(diagonal=True, cross_weights=False)
