# %% [markdown]
# # Does time pressure change what people optimise?
#
# Twelve people bring a load to rest, once calmly and once in a hurry. We want each person's weights, and to
# know whether the weight on position, relative to effort, differs between the two conditions.
#
# ## The recordings
#
# Here they are simulated: people differ from each other by about 30%, and hurry raises the weight by about
# 40%. One file was cut short, as happens.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import isdg_opt as isdg

push = np.array([[0], [0.1]])
system = isdg.System(
    A=[[0, 1], [0, -0.5]],
    B=[push],
    D=[0.2 * push],
    states=["position", "velocity"],
    controls=[["force"]],
    players=["Human"],
)
folder = Path("simulated_study")
folder.mkdir(exist_ok=True)
rng = np.random.default_rng(1)
for person in range(1, 13):
    usual = [3600, 400] * rng.lognormal(0, 0.3, 2)
    for condition, factor in (("calm", 1.0), ("hurried", 1.4 * rng.lognormal(0, 0.1))):
        gains = isdg.solve_nash(system, [isdg.Cost(Q=np.diag(usual * [factor, 1]), R=[1])]).gains
        starts = [0.2, 0.3] * rng.standard_normal((30, 2))
        seed = int(rng.integers(2**31))
        data = isdg.simulate(system, gains, starts, 1.5, 0.02, seed=seed, sensor_noise=([0.004, 0.02], 1.0))
        isdg.save_trajectories(data, system, folder / f"p{person}_{condition}.csv")
_ = (folder / "p7_hurried.csv").write_text("trial,t,position\n1,0,0.2\n")

# %% [markdown]
# ## One call
#
# The pattern says which part of a file's name is the participant, and which the condition. A ratio of two
# weights does not depend on the cost's arbitrary scale, so it can be compared between people.

# %%
study = isdg.identify_study(
    system,
    folder / "{participant}_{condition}.csv",
    structure=isdg.Structure(diagonal=True),
    normalization="R[force]",
    weights=["Q[position]/R[force]", "Q[velocity]/R[force]"],
)
print(study.summary())

# %% [markdown]
# The broken file is listed, and its owner is left out of the paired comparison. Everyone else is unaffected.
#
# ## Each person

# %%
study.plot("Q[position]/R[force]")
plt.show()

# %% [markdown]
# The two means' intervals are wide, because people differ. Pairing removes that, which is why the difference
# is so clear. As a factor:

# %%
difference = study.difference("Q[position]/R[force]", ("calm", "hurried"), relative=True)
print(difference)
assert difference.differs

# %% [markdown]
# ## For the paper
#
# The tidy table has one row for each participant, condition and weight, ready for R or pandas.

# %%
study.table().save("weights.csv")
study.save_report("study.html")
print(*study.table().to_csv().splitlines()[:3], sep="\n")
