import numpy as np
import pytest

import isdg_opt as isdg
from tests.textbook import DIAGONAL, flat, unit_trace


def test_the_discrete_time_cost_tends_to_the_continuous_one():
    game = isdg.random_game(2, (1, 1), seed=2, diagonal=True, cross_weights=False)
    system, errors = game.system.replace(discount=0.2), []
    gains = isdg.solve_nash(system, game.costs).gains
    for h in (1e-2, 1e-3, 1e-4):
        noise = [(np.sqrt(h) * C, [np.sqrt(h) * d for d in D]) for C, D in system.noise]
        B = [h * b for b in system.B]
        sampled = isdg.System(np.eye(2) + h * system.A, B, noise=noise, time="discrete", discount=0.2 * h)
        cost = isdg.identify(sampled, gains=gains, structure=DIAGONAL).players[0].cost
        errors.append(np.linalg.norm(flat(cost) - flat(unit_trace(game.costs[0]))))
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
@pytest.mark.parametrize("discount", [0.0, 0.5])
def test_under_additive_noise_the_equilibrium_gain_minimises_the_simulated_criterion(time, discount):
    system = isdg.System(0.6, [1, 0.5], 0.2, [0.2, 0.1], E=1, time=time, discount=discount)
    costs = [isdg.Cost(1, [1, 0.5]), isdg.Cost(2, [0, 1])]
    own, other = (K.item() for K in isdg.solve_nash(system, costs).gains)
    dt, shares, totals = 1.0 if system.discrete else 0.05, np.array([0.9, 1, 1.1]), []
    for gain in own * shares:
        data = isdg.simulate(
            system, [gain, other], [0.0], 30, dt, trials=4000 if system.discrete else 500, seed=0
        )
        running = (data.x**2 + data.u[0] ** 2 + 0.5 * data.u[1] ** 2).mean(axis=0).ravel()
        weights = (1 + discount) ** -data.t if system.discrete else np.exp(-discount * data.t)
        totals.append(dt * running @ weights if discount else running[data.t > 5].mean())
    a, b, _ = np.polyfit(shares, totals, 2)
    assert a > 0
    assert -b / (2 * a) == pytest.approx(1, abs=0.04)
