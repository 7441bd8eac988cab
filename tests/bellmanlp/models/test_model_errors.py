"""What a `Model` refuses, and how it says so."""

import math

import numpy as np
import pytest

import bellmanlp as bl

GOOD = {
    "states": {"stock": [0, 1, 2]},
    "actions": {"order": [0, 1]},
    "events": {"demand": ([0, 1], [0.5, 0.5])},
    "motion": {"stock": lambda stock, order, demand: min(max(stock + order - demand, 0), 2)},
    "reward": lambda stock, order, low=-1: -math.inf if stock <= low else stock - order,
    "beta": 0.9,
}
WIDE = {name: np.arange(1000) for name in ("stock", "b", "c")}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reward": lambda stok: 0}, "reward: its argument 'stok'.*did you mean 'stock'"),
        ({"reward": lambda t: 0}, "reward: takes 't', but the model has no horizon"),
        ({"reward": lambda stock_next: 0}, "stock has a motion"),
        ({"reward": None}, "reward: "),
        ({"actions": {"stock": [0]}}, "'stock' is used twice"),
        ({"actions": {"order": [0], "value": [1]}}, "bellmanlp itself uses 'value'"),
        ({"params": {"lw": 1}}, "did you mean 'low'"),
        ({"params": {"low": math.nan}}, "low: "),
        ({"states": {"stock": [0, 2, 1]}}, r"states\['stock'\]: entry 2.*sort it"),
        ({"states": {"my stock": [0]}}, "cannot be an argument's name"),
        ({"states": {}}, "states: missing"),
        ({"states": [0, 1]}, "give a dict"),
        ({"motion": {"stok": lambda: 0}}, "did you mean 'stock'"),
        ({"motion": {"stock": lambda stock: math.nan}}, "motion of stock: got nan in the state"),
        ({"motion": {"stock": lambda stock: (0, 1)}}, "motion of stock: returned 2 value"),
        ({"motion": {"stock": lambda stock: None}}, "motion of stock: raised TypeError"),
        ({"events": {"demand": ([0, 1], [1.5, -0.5])}}, "none may be negative"),
        ({"events": {"demand": ([0, 1], [0.5, 0.4])}}, "sum to 0.9, not 1"),
        ({"events": {"demand": ([0, 1], [1.0])}}, "give one for each"),
        ({"events": {"demand": ([0, 1], lambda demand: demand - 0.5)}}, "of demand: got -0.5"),
        (
            {"events": {"demand": ([0, 1], lambda demand, stock: 0.5 + (stock == 2))}},
            "chances of demand: they sum to 3 in the state stock = 2",
        ),
        ({"shocks": {"y": ([1, 2], [0.5, 0.3, 0.2])}}, "or 2 probabilities"),
        ({"shocks": {"y": ([1, 2], [0.5, 0.4])}}, "sums to 0.9"),
        ({"shocks": {"y": ([1, 2], [np.eye(2)] * 3)}}, r"shocks\['y'\].*set a horizon"),
        ({"shocks": {"y": ([1, 2], [np.eye(2)] * 3)}, "horizon": 4}, "each of the 4 periods"),
        ({"shocks": {"y": ([1], [[[1]], [[2]]])}, "horizon": 2}, "row 0 of period 1 sums to 2"),
        ({"actions": {"order": ["no", "yes please"]}}, "write NO, YES_PLEASE = 0, 1"),
        ({"states": {"stock": np.array(["low", "high"])}}, "write LOW, HIGH = 0, 1"),
        ({"events": {("demand", "b"): ([[0, "x"], [1, "y"]], [0.5, 0.5])}}, "the label 'x'"),
        ({"params": {"low": {1: 2}}}, "low: has the key 1"),
        ({"params": {"low": {"a": math.nan}}}, r"low\.a: "),
        ({"horizon": 2, "terminal": [0, 1]}, r"terminal: got shape \(2,\).*\(3,\)"),
        ({"horizon": 2, "terminal": [0, 1, math.nan]}, r"terminal: entry \[2\]"),
        ({"shocks": {"y": ([1, 2], [[0.5, 0.4], [0, 1]])}}, r"shocks\['y'\]"),
        ({"params": {"low": 0}}, r"reward: no feasible choice in .*stock = 0.*can lead to one"),
        ({"monotone": "stock"}, "not a chosen state"),
        ({"beta": 1.0}, "or set a horizon"),
        ({"beta": [0.9, 0.9]}, "needs a horizon"),
        ({"beta": [0.9, 0.9], "horizon": 3}, "one for each of the 3 periods"),
        ({"horizon": 2, "terminal": [0, math.inf, 1]}, r"terminal: entry \[1\] is inf"),
        ({"horizon": 2, "terminal": [-math.inf] * 3}, "no state has a feasible plan"),
        ({"dead_ends": True, "params": {"low": 2}}, "no state has a feasible plan"),
        ({"dead_ends": 1}, "dead_ends: got 1; write true or false"),
        ({"terminal": lambda: 0}, "set horizon too"),
        ({"horizon": 2, "terminal": lambda order: 0}, "terminal: takes 'order'"),
        ({"horizon": 2, "terminal": lambda stock: math.nan}, "terminal: got nan"),
        ({"horizon": 0}, "horizon: "),
        ({"states": WIDE | {"d": range(9)}}, "9,000,000,000 states.*fewer grid points"),
        ({"states": WIDE}, "1,000,000,000 states need about .* GB.*fewer grid points"),
    ],
)
def test_bad_input_is_named_with_its_fix(changes, message):
    with pytest.raises(bl.InputError, match=message):
        bl.solve(bl.Model(**GOOD | changes))


def test_unreachable_states_without_a_choice_are_told_how_to_say_so():
    model = bl.Model(**GOOD | {"motion": {"stock": lambda order: 1 + order}, "params": {"low": 0}})
    with pytest.raises(bl.InputError, match=r"set dead_ends=True.* For a Spline, begin the reward"):
        bl.solve(model)


def test_an_impossible_event_is_never_evaluated_and_a_possible_one_can_forbid():
    def reward(order, demand):
        return -math.inf if order and demand == 1 else order + math.log(2 - demand)

    events = {"demand": ([0, 1, 2], lambda demand, stock: (1 - stock / 2, stock / 2, 0.0)[demand])}
    solution = bl.solve(bl.Model(**GOOD | {"events": events, "reward": reward}))
    assert solution.choices["order"].tolist() == [1, 0, 0]
