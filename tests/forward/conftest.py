import numpy as np
import pytest


class Kronecker:
    """A closed loop by dense Kronecker products, sharing no code with the package."""

    def __init__(self, system, gains):
        self.system, self.gains = system, [np.atleast_2d(K) for K in gains]
        self.F = system.A - sum(B @ K for B, K in zip(system.B, self.gains))
        self.G = [C - sum(D_j @ K for D_j, K in zip(D, self.gains)) for C, D in system.noise]
        self.n = len(self.F)
        F, identity = self.F, np.eye(self.n)
        drift = np.kron(F, F) if system.discrete else np.kron(F, identity) + np.kron(identity, F)
        self.moments = drift + sum(np.kron(G, G) for G in self.G)

    @property
    def stable(self):
        poles, discount = np.linalg.eigvals(self.moments), self.system.discount
        return np.abs(poles).max() < 1 + discount if self.system.discrete else poles.real.max() < discount

    def value(self, cost):
        W = cost.Q + sum(K.T @ R @ K for K, R in zip(self.gains, cost.R))
        identity, discount = np.eye(self.n**2), self.system.discount
        if self.system.discrete:
            return np.linalg.solve(identity - self.moments.T / (1 + discount), W.ravel()).reshape(W.shape)
        return np.linalg.solve(discount * identity - self.moments.T, W.ravel()).reshape(W.shape)

    def improved(self, i, cost):
        """Player i's gain after one step of policy iteration."""
        system, K, P = self.system, self.gains[i], self.value(cost)
        terms = [(D[i], G) for (_, D), G in zip(system.noise, self.G)]
        left, right = cost.R[i], system.B[i].T @ P
        if system.discrete:
            terms, right, P = [*terms, (system.B[i], self.F)], 0, P / (1 + system.discount)
        for D, G in terms:
            left, right = left + D.T @ P @ D, right + D.T @ P @ (G + D @ K)
        return np.linalg.solve(left, right)

    def is_equilibrium(self, costs):
        size = np.linalg.norm(np.vstack(self.gains))
        gaps = [np.linalg.norm(self.improved(i, cost) - self.gains[i]) for i, cost in enumerate(costs)]
        return self.stable and max(gaps) <= 1e-8 * size


@pytest.fixture(scope="session")
def kronecker():
    return Kronecker
