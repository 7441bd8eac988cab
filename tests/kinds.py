"""A seeded model of each kind, with a method, and plain code that values its choices."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import bellmanlp as bl
from tests import random_models
from tests.oracles import random_growth, random_mdp, random_transition, utility


class Kind(NamedTuple):
    model: Any
    #: From a solution's `choices` to their flat value.
    earns: Callable
    method: Any = "auto"


def _discounted(rewards, transitions, beta):
    return np.linalg.solve(np.eye(len(rewards)) - beta * transitions, rewards)


def _on_a_grid(model, reward, method="auto"):
    """`reward` takes arrays of k and z, and the choices."""

    def earns(choices):
        choices = {name: np.asarray(levels) for name, levels in choices.items()}
        k, n_z = np.asarray(model.k), len(model.z)
        lottery = np.array([np.interp(choices["k_next"], k, hat) for hat in np.eye(len(k))])
        transitions = np.einsum("jl,mji->jilm", model.transition, lottery)
        rewards = reward(k, model.z[:, None], **choices).ravel()
        return _discounted(rewards, transitions.reshape(n_z * len(k), -1), model.beta)

    return Kind(model, earns, method)


def growth(seed, method="auto"):
    m = random_growth(seed)

    def reward(k, z, k_next):
        return utility(z * k**m.alpha + (1 - m.delta) * k - k_next, m.rho)

    return _on_a_grid(m, reward, method)


def continuous_savings(seed):
    r = np.random.default_rng(seed).uniform(0, 0.04)
    model = bl.Savings(r=r, n_k=40, k_max=3, choice="continuous", spacing="curved")
    return _on_a_grid(model, lambda k, z, k_next: np.log(z + (1 + r) * k - k_next))


def hiring(k, z, k_next, hours, wage=1.0):
    return z * np.sqrt(k * hours) - wage * hours - (k_next - k) ** 2 - 0.3 * k


def static_choice(seed):
    rng = np.random.default_rng(seed)
    fields = {"k_grid": np.sort(rng.uniform(0.1, 3, 12)), "static_grid": [0.2, 0.5, 1.5]}
    shocks, wage = ([0.8, 1.4], random_transition(rng, 2)), rng.uniform(0.5, 1)
    model = bl.GridModel(reward=hiring, params={"wage": wage}, shocks=shocks, beta=0.9, **fields)
    return _on_a_grid(
        model, lambda k, z, k_next, static_choice: hiring(k, z, k_next, static_choice, wage)
    )


def _by_tables(model, tables, numbered, method="auto", terminal=None):
    """`tables(t)` gives R and Q in the product form, and `numbered(choices)` their columns."""

    def earns(choices):
        periods = model.horizon or 1
        actions, value, values = numbered(choices).reshape(periods, -1), terminal, []
        for t in reversed(range(periods)):
            rewards, transitions = (a[np.arange(len(a)), actions[t]] for a in tables(t))
            if not model.horizon:
                return _discounted(rewards, transitions, model.beta)
            value = rewards + np.broadcast_to(model.beta, periods)[t] * transitions @ value
            values.insert(0, value)
        return np.concatenate(values)

    return Kind(model, earns, method)


def unsorted_pairs(seed, horizon=None):
    (R, Q), order = random_mdp(seed), np.random.default_rng(seed).permutation(48)
    pairs = R.ravel()[order], Q.reshape(48, 12)[order], 0.9, order // 4, order % 4
    model = bl.MDP(*pairs, horizon=horizon)
    return _by_tables(
        model, lambda t: (R, Q), lambda choices: choices["action"], terminal=np.zeros(12)
    )


def _wired(fields, method="auto"):
    model, moved = bl.Model(**fields), str(list(fields.get("motion", ())))
    chosen = {f"{n}_next": grid for n, grid in fields["states"].items() if f"'{n}'" not in moved}
    options = fields.get("actions", {}) | chosen

    def numbered(choices):
        places = [
            (np.asarray(choices[name]).reshape(-1, 1) == np.asarray(levels)).argmax(axis=1)
            for name, levels in options.items()
        ]
        return np.ravel_multi_index(places, [len(levels) for levels in options.values()])

    terminal = random_models.terminal_values(fields)
    return _by_tables(model, lambda t: random_models.table(fields, t), numbered, method, terminal)


def mirror(a, b, a_next, b_next, top=4, target=2.0):
    """The best a_next falls with a."""
    return -((a_next - (top - a)) ** 2) - (b_next - target) ** 2 - 0.1 * math.cos(b) - 1


def false_claim(seed, method="auto", **finite):
    rng = np.random.default_rng(seed)
    states = {"a": range(n := int(rng.integers(4, 8))), "b": range(int(rng.integers(2, 5)))}
    params = {"top": n - 1, "target": rng.uniform(0, 3)}
    fields = {"states": states, "reward": mirror, "params": params, "monotone": "a", "beta": 0.9}
    return _wired(fields | finite, method)


def every_ingredient(seed, structure):
    """The functions are those that other tests compile; the numbers are the seed's."""
    fields, rng = random_models.random_fields(*structure), np.random.default_rng(seed)
    return _wired(fields | {"params": {"weights": rng.uniform(0.5, 3, 2)}})


KINDS = {
    "growth": growth,
    "spline": lambda seed: growth(seed, bl.Spline(partitions=4)),
    "streamed growth": lambda seed: growth(seed, bl.Spline(partitions=4, streamed=True)),
    "continuous choice": continuous_savings,
    "static choice": static_choice,
    "pairs": unsorted_pairs,
    "pairs with a horizon": lambda seed: unsorted_pairs(seed, horizon=3),
    "false claim": false_claim,
    "false claim with a horizon": lambda seed: false_claim(seed, horizon=3),
    "tensor spline": lambda seed: false_claim(seed, bl.Spline(partitions=2)),
    "streamed model": lambda seed: false_claim(seed, bl.Spline(partitions=2, streamed=True)),
    "spline by HiGHS": lambda seed: false_claim(seed, bl.Spline(partitions=2, master="highs")),
    "spline with a horizon": lambda seed: false_claim(seed, bl.Spline(partitions=2), horizon=3),
    "streamed horizon": lambda seed: false_claim(
        seed, bl.Spline(partitions=2, streamed=True), horizon=3
    ),
    "events and motions": lambda seed: every_ingredient(seed, random_models.RICH),
    "ageing": lambda seed: every_ingredient(seed, random_models.AGEING),
}
