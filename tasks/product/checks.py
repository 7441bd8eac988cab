"""What is checked of a product model's solution: its shortcuts, and whether it leaves the grids."""

from dataclasses import replace
from functools import partial

import numpy as np

from tasks import claim
from tasks.actions import index_of
from tasks.arrays import Actions, Floats, Ints, batches, indices
from tasks.compile.trials import AUDITED_CALLS
from tasks.errors import Miscompiled, ShortcutFailed, leaves_the_grid
from tasks.parts import Audit, Diagnostics, GridEnd, Shortcuts
from tasks.product.evaluator import SLOWDOWN
from tasks.product.operator import ProductOperator
from tasks.regridding import starts_above_zero
from tasks.threads import over_spans


class ProductShortcuts(Shortcuts):
    operator: ProductOperator

    def audit(self, solution: Audit) -> bool:
        """Compare the kernels with Python on a sample of pairs, and test any monotone claim."""
        operator, spec, count = self.operator, self.operator.spec, len(solution.upper)
        probe = np.abs(solution.upper).mean() * np.cos(np.arange(count, dtype=np.float64))
        labels = operator.actions.to_labels(solution.actions)
        pairs = operator.sample(int(AUDITED_CALLS * solution.share), labels)
        operator.evaluator.audit(*pairs, probe)
        if solution.scanned or not spec.monotone or operator.evaluator.reason:
            return True
        w = operator.expect(solution.next_upper, (0, count), solution.threads)
        return self.audit_claim(solution, w, range(spec.n_choices))

    def audit_claim(self, solution: Audit, w: Floats, among: range) -> bool:
        """Test the claim among some choices, of which the policy's should be the best."""
        operator, spec = self.operator, self.operator.spec
        assert spec.monotone
        best_between = partial(operator.best_between, w, threads=solution.threads, plain=True)

        def pair_values(states: Ints, rows: Ints) -> tuple[Floats, Floats]:
            return best_between(states, first := among.start + rows * spec.per_row, first)[2:]

        lines = claim.Lines(
            spec.monotone,
            len(spec.states[spec.monotone]),
            spec.strides[spec.monotone],
            pair_values,
            lambda states: best_between(states, among[0], among[-1]).excess,
        )
        rows = ((index_of(solution.actions) - among.start) // spec.per_row).astype(np.int32)
        scan, count = operator.cost.scan, len(among) // spec.per_row
        return claim.audit(operator, lines, solution._replace(actions=rows), scan, count)

    def without(self, failure: ShortcutFailed) -> tuple[ProductOperator, str]:
        if isinstance(failure, Miscompiled):
            warning = f"{failure}, so all ran in Python, some {SLOWDOWN:,} times slower"
            return replace(self.operator, in_python=True), warning
        warning = claim.give_up(failure, self.operator.cost.scan)
        return replace(self.operator, claim_failed=True), warning


class ProductDiagnostics(Diagnostics):
    operator: ProductOperator

    def remarks(self, labels: Actions, threads: int) -> list[str]:
        """Warn if the policy takes a state beyond its grid, where it is clipped."""

        def clipped(start: int, stop: int) -> Ints:
            parts = map(indices, batches(start, stop))
            return np.concatenate([s[operator.evaluator.clips(s, actions[s])] for s in parts])

        operator = self.operator
        if not any(motion.states for motion in operator.spec.motions):
            return []
        actions, work = (
            operator.actions.from_labels(labels),
            len(labels) * operator.evaluator.pair_work,
        )
        if not len(states := np.concatenate(over_spans(clipped, 0, len(labels), work, threads))):
            return []
        if operator.discounting.can_end:  # it does not matter where a process that ends would be
            states = states[np.diff(operator.evaluator.rows(states, actions[states])[0][0]) > 0]
            if not len(states):
                return []
        example = operator.evaluator.python.pair(int(states[0]), actions.item(states[0])).clipped
        return [leaves_the_grid(len(states), str(example))]

    def open_ends(self) -> list[GridEnd]:
        """Return the ends of each chosen state's grid, if one step beyond is feasible."""
        operator, spec, ends = self.operator, self.operator.spec, []
        for choice, name in spec.chosen.items() if operator.simulator.can_run else ():
            if len(grid := spec.states[name]) < 5:
                continue
            python, actions = operator.evaluator.python, operator.sample(200)[1].tolist()
            beyond = {0: 2 * grid[0] - grid[1]} if starts_above_zero(grid) else {}
            for end, level in (beyond | {-1: 2 * grid[-1] - grid[-2]}).items():
                pairs = (python.values(end % operator.states.count, action) for action in actions)
                if any(python.allows(values | {choice: level.item()}) for values in pairs):
                    ends.append(GridEnd(name, end))
        return ends
