"""The product operator with its optional parts."""

import numpy as np

from tasks.parts import Discounting, LocalSearch, Viability, part
from tasks.product.checks import ProductDiagnostics, ProductShortcuts
from tasks.product.guesses import ProductCoarsening, ProductLocalSearch
from tasks.product.operator import ProductOperator
from tasks.product.paths import ProductSimulator
from tasks.product.stream import ProductStream

#: A grid problem has one dense matrix for all shocks together, which past this size is too slow.
MOST_SHOCKS = 512


class _ProductViability(Viability):
    def dead_states(self) -> np.ndarray | None:
        return self.operator.dead_ends and self.operator.dead_ends.now


class _ProductDiscounting(Discounting):
    operator: ProductOperator

    @property
    def can_end(self) -> bool:
        return self.operator.spec.has_weight("survival")

    @property
    def is_weighted(self) -> bool:
        return self.operator.spec.is_weighted

    def with_beta(self, beta: float) -> ProductOperator:
        return self.operator.with_beta(beta)


class ProductForm(ProductOperator):
    discounting = part(_ProductDiscounting)
    coarsening = part(ProductCoarsening)
    local_search: part[LocalSearch] = part(ProductLocalSearch)
    shortcuts = part(ProductShortcuts)
    diagnostics = part(ProductDiagnostics)
    simulator = part(ProductSimulator)
    viability: part[Viability] = part(_ProductViability)
    stream = ProductStream
