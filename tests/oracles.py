"""Reference solutions that share no code with the package."""

import numpy as np
import pytest
from quantecon.markov import DiscreteDP
from scipy import sparse

import bellmanlp as bl

HARD = {"rho": -5, "k_min": 5, "k_max": 800}

EXACT_METHODS = [
    "auto",
    "full-lp",
    bl.ConstraintGeneration(),
    bl.ConstraintGeneration(master="highs"),
    bl.GridGeneration(),
    bl.GridGeneration(master="highs"),
    bl.ValueIteration(),
    bl.ValueIteration(coarse_to_fine=True),
]


def utility(c, rho):
    feasible = c >= 0 if rho > 0 else c > 0
    safe = np.where(feasible, c, 1.0)
    return np.where(feasible, np.log(safe) if rho == 0 else safe**rho / rho, -np.inf)


def reward_table(model):
    """Return the (n_z, n_k, n_k) rewards of a model on a grid."""
    k, z = model.k[None, :, None], model.z[:, None, None]
    if isinstance(model, bl.Growth):
        return utility(z * k**model.alpha + (1 - model.delta) * k - model.k, model.rho)
    return utility(model.w * z + (1 + model.r) * k - model.k, model.rho)


def as_quantecon(model, rewards=None):
    rewards = reward_table(model) if rewards is None else rewards
    n_z, n_k, _ = rewards.shape
    states, actions = np.nonzero(rewards.reshape(-1, n_k) > -np.inf)
    columns = actions[:, None] + n_k * np.arange(n_z)
    rows = (
        model.transition[states // n_k].ravel(),
        columns.ravel(),
        np.arange(len(states) + 1) * n_z,
    )
    matrix = sparse.csr_matrix(rows, shape=(len(states), n_z * n_k))
    return DiscreteDP(
        rewards.reshape(-1, n_k)[states, actions], matrix, model.beta, states, actions
    )


def exact(model, rewards=None):
    """Return QuantEcon's value and policy, shaped (n_z, n_k)."""
    result = as_quantecon(model, rewards).solve("policy_iteration", max_iter=2000)
    return result.v.reshape(len(model.z), -1), result.sigma.reshape(len(model.z), -1)


def assert_brackets(solution, value):
    """The allowance is for the oracle's own linear solve."""
    allowance = 1e-15 * np.abs(value).max() / (1 - solution.model.beta)
    assert (solution.lower <= value + allowance).all()
    assert (solution.upper >= value - allowance).all()


def random_transition(rng, n):
    matrix = rng.random((n, n)) * (rng.random((n, n)) < 0.7) + np.eye(n) * rng.choice([0.01, 9])
    return matrix / matrix.sum(axis=1, keepdims=True)


def random_growth(seed, most=70):
    rng = np.random.default_rng(seed)
    n_z = int(rng.integers(1, 5))
    model = bl.Growth(
        n_k=int(rng.integers(most // 3, most)),
        beta=rng.uniform(0.5, 0.97),
        alpha=rng.uniform(0.2, 0.6),
        delta=rng.choice([0.0, 0.1, 1.0]),
        rho=rng.choice([0.5, 0.0, -1.0, -5.0, -1.7, 0.8]),
        z=rng.uniform(0.7, 1.3, n_z),
        transition=random_transition(rng, n_z),
    )
    if seed % 2:
        return model.replace(k_grid=np.sort(rng.uniform(model.k_min, model.k_max, model.n_k)))
    return model


def random_mdp(seed, n=12, m=4):
    """Return R and Q in the product form, with some infeasible pairs."""
    rng = np.random.default_rng(seed)
    reward = rng.normal(size=(n, m))
    reward[:, 1:][rng.random((n, m - 1)) < 0.2] = -np.inf
    matrix = rng.random((n, m, n)) * (rng.random((n, m, n)) < rng.choice([0.1, 0.9]))
    matrix[np.arange(n)[:, None], np.arange(m), rng.integers(n, size=(n, m))] += 0.1
    return reward, matrix / matrix.sum(axis=2, keepdims=True)


def lecture_demand(r):
    """Capital in the Aiyagari economy of QuantEcon's lecture."""
    return (0.33 / (r + 0.05)) ** (1 / 0.67)


def lecture_household(r, n_k=200):
    return bl.Savings(n_k=n_k, k_min=1e-10, k_max=20, r=r, w=0.67 * lecture_demand(r) ** 0.33)


#: For tests of other things, whose grids are too small for the long run to mean much.
TINY_GRIDS = pytest.mark.filterwarnings(
    "ignore:the grid is coarse",
    "ignore:.* of the ergodic mass is piled up",
    "ignore:.*the policy has .* recurrent classes",
)
