# %% [markdown]
# # What does a hardware log say about its controller?
#
# A motor holds an arm upright under a linear-quadratic regulator, and we have its log. Two things stand
# between the log and the law $u = -Kx$: the logged torque includes a term that compensates friction, and the
# drive clips it. This example shows how the doubts point to such things, and how to deal with them.
#
# ## The log
#
# We simulate the rig, with the weights $Q = \mathrm{diag}(40, 2)$ and $R = 1$. It is knocked over twenty
# times.

# %%
import textwrap
import warnings

import numpy as np
from scipy.linalg import solve_continuous_are

import isdg_opt as isdg

A, B = np.array([[0, 1], [6.0, -0.2]]), np.array([[0], [8.0]])
gain = (B.T @ solve_continuous_are(A, B, np.diag([40.0, 2.0]), 1))[0]
rng = np.random.default_rng(0)
rows = []
for trial in range(20):
    x = rng.normal(0, [0.4, 1.0])
    for step in range(1500):
        friction = 0.3 * np.tanh(x[1] / 0.05)
        torque = np.clip(-gain @ x + friction, -2, 2)
        if step % 5 == 0:
            rows.append([trial, step, *(x + rng.normal(0, [0.001, 0.01])), torque, friction])
        x = x + 0.001 * (A @ x + B[:, 0] * (torque - friction)) + [0, 0.01 * rng.normal()]
header = "trial,time [ms],angle,rate,u,u_friction"
np.savetxt("rig_log.csv", rows, fmt="%.6g", delimiter=",", header=header, comments="")

# %% [markdown]
# ## A first try
#
# Read the doubts before any number.

# %%
warnings.simplefilter("ignore", isdg.DataWarning)  # We print the doubts, which the warnings repeat.
system = isdg.System(A, [B], states=["angle", "rate"], controls=[["u"]])
options = {"structure": isdg.Structure(diagonal=True), "normalization": "R[u]"}
result = isdg.identify(system, isdg.load_trajectories("rig_log.csv", system), **options)
for doubt in result.doubts:
    print(textwrap.fill(str(doubt), 100), end="\n\n")

# %% [markdown]
# The clipping was found. The compensation shows only indirectly, as a gain that seems to vary between trials.
#
# ## Take the compensation out, and declare the limit
#
# A signal may be arithmetic on columns. The limit is that of the logged column, since the drive clips the
# sum. On the command line, these are `--column "u=u - u_friction" --limit u=2`.

# %%
system = system.replace(limits={"u": 2})
data = isdg.load_trajectories("rig_log.csv", system, columns={"u": "u - u_friction"})
result = isdg.identify(system, data, **options)
print(result.summary())
assert not result.in_doubt

# %% [markdown]
# The weights are those of the rig's designer, 40 and 2. The summary still says how much an error of the plant
# that this log cannot exclude would move them: more than their intervals do. To carry that into the
# intervals, see [learning the plant](../docs/plant.md).
