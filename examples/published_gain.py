# %% [markdown]
# # Which Q and R gave this published gain?
#
# A paper prints a plant and the gain of its linear-quadratic regulator, to four decimals, but not the
# weights. This example finds out how much of them the gain reveals.
#
# The plant is a cart with an inverted pendulum. We play the authors first, so that we know the truth.

# %%
import numpy as np
from scipy.linalg import solve_continuous_are

import isdg_opt as isdg

A = np.array([[0, 1, 0, 0], [0, -0.2, 2.0, 0], [0, 0, 0, 1], [0, -0.4, 24.0, 0]])
B = np.array([[0], [1.6], [0], [3.2]])
true_Q = np.diag([50.0, 2.0, 200.0, 1.0])
printed = np.round(B.T @ solve_continuous_are(A, B, true_Q, 1), 4)
print(printed)

# %% [markdown]
# ## With no assumption
#
# Four decimals mean that each entry may be off by 0.00005. A cost is known only up to scale, so we ask for
# the one with $R = 1$.

# %%
system = isdg.System(A, [B], states=["cart", "speed", "angle", "rate"], controls=[["force"]])
result = isdg.identify(system, gains=[printed], tolerance=5e-5, normalization="R[force]")
diagonal = [f"Q[{state}]" for state in system.states]
print(result.players[0].status)
print(result.players[0].intervals(entries=diagonal))

# %% [markdown]
# The gain is optimal, but for many costs: a full $Q$ has ten entries, and the gain has four. Only the weight
# on the cart's position is fixed.
#
# ## If Q was diagonal
#
# Most authors choose a diagonal $Q$. That leaves four unknowns, and the rounding is all that remains open.

# %%
structure = isdg.Structure(diagonal=True)
result = isdg.identify(system, gains=[printed], tolerance=5e-5, normalization="R[force]", structure=structure)
low, high = intervals = result.players[0].intervals(entries=diagonal)
print(intervals)
assert (np.diag(low.Q) <= np.diag(true_Q)).all() and (np.diag(true_Q) <= np.diag(high.Q)).all()

# %% [markdown]
# These ranges hold the authors' weights. They rest on the assumption, which the gain cannot confirm.
#
# ## A gain that is no regulator
#
# Someone turns the gain down to 60%, to spare the motor. The loop is still stable, but no cost explains it,
# and the result carries a proof of that.

# %%
player = isdg.identify(system, gains=[0.6 * printed], tolerance=5e-5).players[0]
print(player.status, "| within the rounding:", player.within_tolerance)
assert player.certificate.verify() and not player.within_tolerance
