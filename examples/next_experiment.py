# %% [markdown]
# # Which experiment should come next?
#
# One experiment rarely fixes a cost. Before booking the laboratory again, find out which change of the plant
# would narrow the answer most.
#
# A person and a robot bring a load to rest. We have seen their gains with a load of 10 kg, and assume nothing
# about their costs.

# %%
import isdg_opt as isdg


def plant(mass=10.0, damping=5.0, spring=0.0):
    push = [[0], [1 / mass]]
    return isdg.System(
        A=[[0, 1], [-spring / mass, -damping / mass]],
        B=[push, push],
        states=["position", "velocity"],
        controls=[["hand"], ["motor"]],
        players=["Human", "Robot"],
    )


true_costs = [
    isdg.Cost(Q=[[9, 1], [1, 4]], R=[0.01, 0.002]),
    isdg.Cost(Q=[[4, 0], [0, 6]], R=[0.001, 0.01]),
]


def experiment(system, name):
    """What the laboratory would find: the gains of the true costs under this plant."""
    return isdg.Condition(system, gains=isdg.solve_nash(system, true_costs).gains, name=name)


first = experiment(plant(), "10 kg")
result = isdg.identify_pooled([first], normalization="control")
print(result.players[0].solution_set.identifiability())

# %% [markdown]
# ## Rank the candidates
#
# Each candidate is tried on costs drawn from the present solution sets. `removed` is the share of the
# ambiguity that it is expected to remove, if gains can be measured to 1%.

# %%
candidates = {
    "the same again": plant(),
    "11 kg": plant(mass=11),
    "30 kg": plant(mass=30),
    "heavy damping": plant(damping=60),
    "a spring": plant(spring=40),
}
ranking = isdg.rank_experiments(isdg.identify_pooled([first]), candidates, precision=0.01, samples=10)
print(ranking)

# %% [markdown]
# ## Run the best, and pool
#
# Pooling asks for one cost that explains every condition. The set has dimension 1 when only the scale is
# left.

# %%
best = ranking["candidate"][0]
pooled = isdg.identify_pooled([first, experiment(candidates[best], best)], normalization="control")
human = pooled.players[0]
print(human.narrowing())
print(human.solution_set.identifiability())
assert human.solution_set.contains(true_costs[0])

# %% [markdown]
# All is now fixed but the weight on position times velocity, which is why no candidate removed much. No
# change of mass, damping or spring can reveal it: that product is the derivative of half the squared
# position, so its integral is the same whatever the players do.
