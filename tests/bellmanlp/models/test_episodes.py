"""The total reward of an episode, with a beta of one."""

import gymnasium
import numpy as np
import pytest
from scipy import sparse

import bellmanlp as bl
from tests.criteria import covers, random_tables, total_by_lp

METHODS = "auto", "full-lp", bl.ConstraintGeneration(master="highs")


def earned(R, W, policy):
    """Return what a policy collects in 2^40 periods."""
    total, step = R[np.arange(len(R)), policy], W[np.arange(len(R)), policy]
    for _ in range(40):
        total, step = total + step @ total, step @ step
    return total


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("waiting", ["costs", "is free"])
def test_random_episodes_agree_with_the_lp_and_earn_their_value(method, waiting):
    for seed in range(25):
        (R, Q), rng = random_tables(seed, 1 + seed % 3), np.random.default_rng(seed)
        survival = np.where(rng.random(R.shape) < 0.15, rng.random(R.shape).round(1), 1.0)
        survival[0, 0], free = 0.5, waiting == "is free"
        goes_on = (survival == 1) & (-np.inf < R)
        R[goes_on] = -np.abs(R[goes_on]) * (rng.random(R.shape) < 0.3 if free else goes_on)[goes_on]
        R[(survival < 1) & (-np.inf < R)] = np.abs(R[(survival < 1) & (-np.inf < R)])
        R[:, 0] *= (survival[:, 0] < 1) | (not free)
        solution, W = bl.solve(bl.MDP(R, Q, 1, survival=survival), method), survival[..., None] * Q
        assert solution.converged and covers(solution, total_by_lp(R, W)), seed
        assert covers(solution, earned(R, W, solution.policy), 1e-11), seed


def gambler(**more):
    def after(capital, stake, win):
        return capital + stake * (2 * win - 1)

    def reward(capital, stake, win):
        if stake > min(capital, 100 - capital):
            return -np.inf
        return 1.0 * (after(capital, stake, win) == 100)

    return bl.Model(
        states={"capital": range(1, 100)},
        actions={"stake": range(51)},
        events={"win": ([0, 1], [0.6, 0.4])},
        motion={"capital": after},
        reward=reward,
        survival=lambda capital, stake, win: 0 < after(capital, stake, win) < 100,
        beta=1,
        **more,
    )


@pytest.mark.parametrize("method", METHODS[:2])
def test_the_gambler_plays_though_a_stake_of_nothing_ties(method, either_evaluator):
    solution = bl.solve(gambler(), method)
    np.testing.assert_allclose(solution.value[[24, 49, 74]], [0.16, 0.4, 0.64], 1e-12)
    assert solution.choices["stake"].min() > 0 and solution.gap < 1e-9
    assert covers(bl.evaluate(gambler(), solution.choices), solution.value, 1e-12)


def test_timid_play_has_the_closed_forms_value_and_length():
    timid, capital = bl.evaluate(gambler(), {"stake": 1}), np.arange(1, 100)
    wins = (1.5**capital - 1) / (1.5**100 - 1)
    assert (timid.lower <= wins * (1 + 1e-12)).all() and (wins <= timid.upper * (1 + 1e-12)).all()
    assert timid.population({"capital": 50}).sum() == pytest.approx((50 - 100 * wins[49]) / 0.2)
    paths = timid.simulate(40, start={"capital": 2}, paths=50)
    assert not paths.alive[:, -1].all() and (paths.state[~paths.alive] == -1).all()
    assert np.isnan(paths.capital[~paths.alive]).all() and not paths.reward[~paths.alive].any()
    last = paths.alive[:, :-1] & ~paths.alive[:, 1:]
    assert (paths.capital[:, :-1][last] == 1).all() and not paths.win[:, :-1][last].any()
    assert not bl.evaluate(gambler(), {"stake": 0}).value.any()


@pytest.mark.parametrize(
    ("name", "start", "value"),
    [("FrozenLake-v1", 0, 14 / 17), ("FrozenLake8x8-v1", 0, 1), ("CliffWalking-v1", 36, -13)],
)
def test_gymnasiums_tables_have_their_known_values_and_the_policy_earns_them(name, start, value):
    env = gymnasium.make(name).unwrapped
    solution = bl.solve(bl.MDP.from_gymnasium(env))
    assert solution.converged and solution.lower[start] <= value <= solution.upper[start]
    assert bl.solve(bl.MDP.from_gymnasium(env.P), "full-lp").value[start] == pytest.approx(value)
    total = 0.0
    for episode in range(200):
        state, ended = env.reset(seed=episode)[0], False
        for _ in range(10**5):
            state, reward, ended, *_ = env.step(int(solution.policy[state]))
            total += reward
            if ended:
                break
        assert ended
    assert total / 200 == pytest.approx(value, abs=0.08)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (gymnasium.make("CartPole-v1"), "env: got .* transition table"),
        ({0: {0: [(0.5, 0, 1.0, True)]}}, r"P\[0\]\[0\] sum to 0.5"),
        ({0: {0: [(1.0, 4, 1.0, False)]}}, "number the states from 0 to 0"),
    ],
)
def test_a_bad_environment_is_refused(table, message):
    with pytest.raises(bl.InputError, match=message):
        bl.MDP.from_gymnasium(table)


def test_a_state_that_only_loops_for_nothing_is_the_end():
    solution = bl.solve(bl.MDP([[-1.0], [0.0]], [[[0.75, 0.25]], [[0, 1]]], 1))
    np.testing.assert_allclose(solution.value, [-4, 0])
    np.testing.assert_allclose(solution.population([1, 0]), [4, 0])


def test_waiting_for_ever_is_chosen_where_every_end_costs():
    model = bl.MDP([[0, -1], [0, -2]], np.eye(2)[[[1, 0], [0, 0]]], 1, survival=[[1, 0], [1, 0]])
    solution = bl.solve(model)
    assert covers(solution, [0, 0]) and not solution.policy.any()
    with pytest.raises(bl.InputError, match="never ends from state 0"):
        solution.population([1, 0])


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize(
    ("loop", "message"),
    [((1, -0.5), "unbounded from state"), ((1, -1), "from state . a policy can go on for ever")],
)
def test_a_cycle_that_does_not_lose_is_an_error(loop, message, method):
    R, Q = [[loop[0], 5], [loop[1], 5]], np.eye(2)[[[1, 0], [0, 0]]]
    with pytest.raises(bl.InputError, match=message):
        bl.solve(bl.MDP(R, Q, 1, survival=[[1, 0], [1, 0]]), method)


def cliff(pay=-1.0, **more):
    """From 1, running ends at once or falls into the pit at 2. Walking takes two steps."""
    return bl.Model(
        states={"x": [0, 1, 2, 3]},
        actions={"run": [0, 1]},
        events={"slip": ([0, 1], [0.99, 0.01])},
        motion={"x": lambda x, run, slip: 2 if x > 1 or (run and slip) else 0},
        reward=lambda x, pay: pay if x == 2 else -1.0,
        survival=lambda x, run, slip: (
            x == 2 or slip * run > 0 or (x == 1 and not run) or (x == 3 and slip)
        ),
        beta=1,
        params={"pay": pay},
        **more,
    )


def test_a_state_that_cannot_end_is_an_error_or_a_dead_end():
    with pytest.raises(bl.InputError, match=r"cannot end from state \(x index 2\).*dead_ends=True"):
        bl.solve(cliff())
    solution = bl.solve(cliff(dead_ends=True))
    np.testing.assert_allclose(solution.value, [-1, -2, -np.inf, -np.inf])
    np.testing.assert_allclose(solution.population({"x": 1}), [1, 1, 0, 0])
    for dead_ends in (False, True):
        with pytest.raises(bl.InputError, match=r"unbounded from state \(x index 2\)"):
            bl.solve(cliff(1.0, dead_ends=dead_ends))
        np.testing.assert_allclose(bl.solve(cliff(0.0, dead_ends=dead_ends)).value, [-1, -1, 0, -1])


def test_a_given_policy_that_never_ends_is_an_error():
    model = bl.MDP([[-1, -5]], [[[1], [1]]], 1, survival=[[1, 0]])
    with pytest.raises(bl.InputError, match="policy: it never ends from state 0"):
        bl.evaluate(model, [0])


def test_a_first_policy_that_would_take_for_ever_does_no_harm():
    """The cheap action drifts from the exit, and would take some 9^300 periods to reach it."""
    n, moves = 300, np.eye(300)
    down, up = moves[np.maximum(np.arange(n) - 1, 0)], moves[np.minimum(np.arange(n) + 1, n - 1)]
    Q, R = np.stack([0.1 * down + 0.9 * up, 0.9 * down + 0.1 * up], 1), np.tile([-1.0, -2], (n, 1))
    (survival := np.ones((n, 2)))[0] = 0
    solution = bl.solve(bl.MDP(R, Q, 1, survival=survival))
    assert solution.converged and covers(solution, total_by_lp(R, survival[..., None] * Q))


def test_side_constraints_limit_the_total_cost_of_an_episode():
    model = bl.MDP([[-1, -1]], [[[1], [1]]], 1, survival=[[0.9, 0.5]])
    best = bl.solve_constrained(model, [bl.Constraint([[0, 1]], 1.0)], initial=[1])
    assert best.value == pytest.approx(-6) and best.costs[0] == pytest.approx(1)


def test_a_long_walk_is_stopped_where_its_concave_hull_touches_the_prize():
    n, prize = 2001, np.zeros(2001)
    prize[[500, 1500]] = 1, 2
    walk = sparse.diags_array([0.5, 0.5], offsets=[-1, 1], shape=(n, n))
    (survival := np.zeros((n, 2)))[1:-1, 0] = 1
    Q = sparse.kron(walk, [[1], [0]]).multiply(survival.reshape(-1, 1))
    model = bl.MDP(np.column_stack([0 * prize, prize]), Q, 1, survival=survival)
    hull = np.interp(range(n), [0, 500, 1500, 2000], [0, 1, 2, 0])
    assert covers(bl.solve(model, tol=1e-7), hull, 1e-15)


def test_a_state_that_is_worth_nothing_does_not_spoil_the_gap():
    Q = [[[0, 0, 1], [1, 0, 0]], [[1, 0, 0], [0, 1, 0]], [[0, 0.4, 0.6], [0, 1, 0]]]
    solution = bl.solve(
        bl.MDP([[1, 2], [-1, 0], [0, 2]], Q, 1, survival=[[0, 0], [0.5, 1], [1, 0]])
    )
    assert solution.converged and covers(solution, [2, 0, 2], 0)


def test_an_end_that_doubles_cannot_reach_is_an_error():
    def failing(size, beta):
        return bl.Model(
            states={"x": range(size)},
            events={"up": ([0, 1], [0.9, 0.1])},
            motion={"x": lambda x, up: max(x + 2 * up - 1, 0)},
            survival=lambda x, up, size: x + up < size,
            reward=lambda: 1.0,
            params={"size": size},
            beta=beta,
        )

    lifetime = sum((9 ** (n + 1) - 1) / 0.8 for n in range(6))
    population = bl.solve(failing(6, 1), tol=1e-8).population({"x": 0})
    assert population.sum() == pytest.approx(lifetime, 1e-9)
    with pytest.raises(bl.SolverError, match="too long to end"):
        bl.solve(failing(20, 1))
    with pytest.raises(bl.SolverError, match="billion periods or more"):
        bl.solve(failing(15, 0.9)).population({"x": 0})
