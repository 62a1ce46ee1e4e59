import numpy as np
import pytest

import isdg_opt as isdg
from tests.textbook import player_of


@pytest.fixture(scope="session")
def curved():
    """A game with full weights, whose sets have curved boundaries, and its first player's set."""
    game = isdg.random_game(3, (1, 2), seed=7)
    return game, player_of(game).solution_set


@pytest.fixture(scope="session")
def hidden():
    """The set of a scalar player, beside ``n`` states that nobody moves and whose weights are thus free."""

    def make(n, **options):
        system = isdg.System(-np.eye(1 + n), [np.eye(1 + n, 1)])
        return player_of(isdg.Game(system, gains=[np.eye(1, 1 + n)]), **options).solution_set

    return make
