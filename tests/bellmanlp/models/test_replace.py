"""`replace` gives the model that the same arguments would build afresh."""

import numpy as np
import pytest
from scipy import sparse

import bellmanlp as bl
from bellmanlp._experiments.case import Case
from tests.oracles import TINY_GRIDS, random_mdp

EITHER_ORDER = pytest.mark.filterwarnings("ignore:.* could be in either order")
ROUNDED = [[0.9, 0.1001], [0.2, 0.8]]
UNSORTED = {
    "R": [1, 5, 0, 0],
    "Q": [[1, 0], [0, 1], [0, 1], [1, 0]],
    "beta": 0.9,
    "s_indices": [0, 1, 0, 1],
    "a_indices": [0, 0, 1, 1],
}


def untaxed(k, z, k_next, scale=1.0, tax=0.0):
    return scale * k - tax - (k_next - k) ** 2


def taxed(k, z, k_next, scale=2.0, tax=0.1, fee=0.0):
    return scale * k - tax - fee - (k_next - k) ** 2


def wired(a, y, a_next, scale=1.0, tax=0.0):
    return scale * a * y - tax - a_next


def wired_anew(a, y, a_next, scale=2.0, tax=0.1, fee=0.0):
    return scale * a * y - tax - fee - a_next


def description(model):
    """All that a solve depends on, with the details that an id leaves out."""
    return Case(model).point(to_solve=False).description


def tables(rng, form):
    """Return two sets of tables in one layout, with different infeasible pairs."""
    order = rng.permutation(12)

    def one(seed):
        reward, matrix = random_mdp(seed, 4, 3)
        matrix = matrix.astype(np.float32 if seed % 2 else float)
        reward = np.nan_to_num(reward, neginf=0) if "feasible" in form else reward
        rows = matrix.reshape(12, 4)[order if "pairs" in form else slice(None)]
        rows = sparse.csr_array(rows) if "sparse" in form else rows
        if "pairs" not in form:
            return {"R": reward, "Q": rows if "sparse" in form else matrix}
        return {"R": reward.ravel()[order], "Q": rows}

    indices = {"s_indices": order // 3, "a_indices": order % 3} if "pairs" in form else {}
    return one(rng.integers(100)) | indices, one(rng.integers(100))


def kinds(rng):
    """Yield each class, with its arguments, the changes to draw from, and its parameters."""
    rows = {"transition": ROUNDED, "z": [0.9, 1.1], "row_sums": "normalize"}
    on_grid = {"beta": 0.8, "row_sums": "as_given", "z": [0.8, 1.3], "n_k": 11}
    yield bl.Growth, rows | {"k_min": None, "n_k": None}, on_grid | {"alpha": 0.5}, ()
    yield bl.Savings, rows, on_grid | {"r": 0.02, "choice": "continuous"}, ()
    grid = rows | {"reward": untaxed, "beta": 0.9, "k_min": 0, "k_max": 1, "n_k": 5}
    yield bl.GridModel, grid, on_grid | {"reward": taxed, "tax": 0.3}, ["tax"]
    model = {
        "states": {"a": np.linspace(0, 4, 5), "b": range(2)},
        "shocks": {"y": ([1.0, 2.0], ROUNDED), ("p", "q"): ([[0, 1.0], [1, 2.0]], np.eye(2))},
        "reward": wired,
        "beta": 0.9,
        "row_sums": "normalize",
    }
    changes = {"beta": 0.8, "row_sums": "as_given", "reward": wired_anew, "tax": 0.3, "horizon": 2}
    yield bl.Model, model, changes | {"states": {"a": range(3)}}, ["tax"]
    for form in ("product", "sparse product", "pairs", "sparse pairs", "feasible pairs"):
        first, second = tables(rng, form)
        changes = second | {"beta": 0.8, "horizon": 3, "row_sums": "as_given"}
        yield bl.MDP, first | {"beta": 0.9}, changes, ()


@EITHER_ORDER
@pytest.mark.parametrize("seed", range(12))
def test_any_changes_in_any_steps_equal_building_afresh(seed):
    rng = np.random.default_rng(seed)
    for kind, fields, changes, parameters in kinds(rng):
        model, names = kind(**fields), rng.permutation(list(changes)).tolist()
        for step in np.split(np.array(names, object), np.sort(rng.integers(len(names), size=2))):
            changed = {name: changes[name] for name in step}
            model, fields = model.replace(**changed), fields | changed
            params = {name: fields[name] for name in parameters if name in fields}
            afresh = {name: value for name, value in fields.items() if name not in params}
            afresh = kind(**afresh, **({"params": params} if params else {}))
            assert description(model) == description(afresh), (kind, changed.keys())


@TINY_GRIDS
def test_a_new_reward_takes_the_parameters_that_come_with_it(tmp_path):
    model = bl.GridModel(reward=untaxed, beta=0.5, k_grid=[1.0]).replace(beta=0.75)
    assert dict(model.replace(reward=taxed, fee=0.5).params) == {"scale": 2, "tax": 0.1, "fee": 0.5}
    archive = bl.sweep(model, {"reward": [taxed], "tax": [0.3, 0.5]}, out=tmp_path)
    values = [archive.select(tax=tax).value.item() for tax in (0.3, 0.5)]
    assert values == pytest.approx([1.7 / 0.25, 1.5 / 0.25])
    named = bl.Model(states={"a": [0]}, shocks={"y": ([1], [[1]])}, reward=wired_anew, beta=0.5)
    assert dict(named.replace(fee=1).replace(reward=wired, params={}).params) == {}
    assert dict(named.replace(reward=wired).replace(reward=wired_anew, fee=2).params) == {"fee": 2}


def test_changes_inside_shocks_apply_to_the_shocks_that_come_with_them():
    model = bl.Model(states={"a": [0]}, shocks={"y": bl.tauchen(3, 0.5, 0.1)}, reward=wired, beta=0)
    changes = {"shocks": {"y": bl.rouwenhorst(2, 0.9, 0.1)}, "shocks.sigma": 0.3}
    np.testing.assert_equal(model.replace(**changes).shocks["y"], bl.rouwenhorst(2, 0.9, 0.3))


def test_an_entry_that_is_handed_back_keeps_its_type():
    fields = {"shocks": {"y": ([1], [[1]])}, "reward": wired, "beta": 0.5}
    model = bl.Model(states={"a": [0.0, 1.0], "b": [0]}, **fields)
    afresh = bl.Model(states={"a": [0.0, 1.0], "b": [0, 1]}, **fields)
    assert description(model.replace(states={**model.states, "b": [0, 1]})) == description(afresh)


@EITHER_ORDER
def test_unsorted_pairs_keep_their_order_for_new_rewards_and_costs():
    model = bl.MDP(**UNSORTED)
    assert bl.solve(model.replace(R=UNSORTED["R"])).value == pytest.approx([45, 50])
    # State 1 may take its paying action for half of the discounted time.
    costs = [bl.Constraint([0, 1, 0, 0], 5.0)]
    for same in (model, model.replace(row_sums="normalize"), model.replace(R=1 * model.R)):
        best = bl.solve_constrained(same, costs, initial=[0, 1])
        assert best.costs == pytest.approx([5]) and best.value == pytest.approx(29.5)


@pytest.mark.parametrize("form", ["product", "pairs", "feasible pairs", "sparse feasible pairs"])
def test_tables_computed_from_the_sorted_attributes_go_back_in_their_places(form):
    fields = tables(np.random.default_rng(0), form)[0]
    model = bl.MDP(**fields, beta=0.9)
    assert (np.diff(model.s_indices) >= 0).all()
    value, edited = bl.solve(model).value, model.R.copy()
    edited[:] += 1
    for changes, expected in (
        ({"R": 2 * model.R}, 2 * value),
        ({"R": edited}, value + 10),
        ({"R": np.where(model.a_indices < 9, model.R + 1, 0)}, value + 10),
        ({"Q": model.Q * 1.0}, value),
        (
            {"R": np.array(model.R), "s_indices": model.s_indices, "a_indices": model.a_indices},
            value,
        ),
    ):
        np.testing.assert_allclose(bl.solve(model.replace(**changes)).value, expected, 1e-12)


@EITHER_ORDER
def test_an_equilibrium_that_replaces_a_table_is_rebuilt_from_its_archive(tmp_path):
    table, rewards = bl.MDP(**UNSORTED), np.array(UNSORTED["R"])
    economy = bl.Equilibrium(
        model=lambda scale: table.replace(R=scale * rewards),
        unknowns={"scale": (0.5, 4)},
        conditions=lambda solution: solution.value[1] - 100,
    )
    assert bl.sweep(economy, {}, out=tmp_path).table().scale.item() == pytest.approx(2)
    stored = bl.open_archive(tmp_path, run_code=True)
    (record,) = stored._records.values()
    assert bl.solve(stored._case(record).subject).value == pytest.approx([90, 100])


@pytest.mark.parametrize("matrix", [np.array, sparse.csr_array])
def test_a_table_that_could_be_in_either_order_draws_a_warning_until_its_order_is_named(matrix):
    states, actions, table = np.array([2, 0, 1]), np.zeros(3, int), np.array([[10.0], [20], [30]])
    stay = matrix(np.eye(3)[states])
    model = bl.MDP([3, 1, 2], stay, 0.5, states, actions)
    in_order = {"s_indices": model.s_indices.tolist(), "a_indices": model.a_indices.tolist()}
    for rewards in (table[model.s_indices, model.a_indices], model.Q @ table[:, 0], [10, 20, 30]):
        with pytest.warns(bl.BellmanWarning, match="R: .* either order.* first given") as caught:
            model.replace(R=rewards)
        assert caught[0].filename == __file__
        assert bl.solve(model.replace(R=rewards, **in_order)).value == pytest.approx([20, 40, 60])
    as_given = model.replace(R=table[states, 0], s_indices=states, a_indices=actions)
    assert bl.solve(as_given).value == pytest.approx([20, 40, 60])
    assert bl.solve(model.replace(R=np.ones(3))).value == pytest.approx(2)
    with pytest.warns(bl.BellmanWarning, match="Q: .* either order.* as sorted"):
        model.replace(R=2 * model.R, Q=stay)
    for mixed in (2 * (table[states, 0] + model.R), np.where(model.R > 1, [1, 2, 3], 0)):
        with pytest.warns(bl.BellmanWarning, match="R: .* either order.* as sorted"):
            model.replace(R=mixed)

    def cost(entries):
        return bl.solve_constrained(model, [bl.Constraint(entries, 99)], initial=[1, 0, 0]).costs

    assert cost(table) == pytest.approx([20])
    with pytest.warns(bl.BellmanWarning, match=r"either order.*\(states, actions\) table"):
        assert cost(table[states, 0]) == pytest.approx([20])


@TINY_GRIDS
@pytest.mark.parametrize("listing", [np.array, lambda P: list(map(sparse.csr_array, P))])
def test_a_toolbox_model_takes_new_tables_by_action(listing, tmp_path):
    rng = np.random.default_rng(0)
    old, new = rng.dirichlet(np.ones(3), (2, 3, 3))
    layouts = [rng.random(shape) for shape in (3, (3, 3), (3, 3, 3))]
    for rewards in layouts:
        model = bl.MDP.from_toolbox(listing(old), rewards, 0.5).replace(beta=0.9)
        afresh = bl.MDP.from_toolbox(listing(new), rewards, 0.9)
        changed = model.replace(horizon=2).replace(P=listing(new), horizon=None)
        assert description(changed) == description(afresh)
        other = bl.MDP.from_toolbox(listing(new), np.zeros(3), 0.9)
        assert description(other.replace(R=rewards)) == description(afresh)
    value = bl.solve(afresh).value
    assert bl.solve(afresh.replace(R=2 * afresh.R)).value == pytest.approx(2 * value)
    assert bl.sweep(model, {"P": [new]}, out=tmp_path).select().value == pytest.approx(value)
    for same in (model, model.replace(Q=model.Q)):
        with pytest.raises(bl.InputError, match=r"Q: .* by state or by action.* write P="):
            same.replace(Q=new)
