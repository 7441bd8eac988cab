"""Compiling a user's reward into the search kernels, once per process whatever its parameters."""

# numba cannot unpack a tuple among other arguments inside `try`, so tuples are added instead.
# ruff: noqa: RUF005

from __future__ import annotations

import math
import operator
import types
from collections import namedtuple
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir as llvm
from numba.core import compiler, compiler_machinery, ir, untyped_passes
from numba.extending import intrinsic, overload

from tasks.kernels.jit import OPTIONS, uncached
from tasks.kernels.utility import power
from tasks.rewards import Kernels


@intrinsic
def _pure_power(typing: Any, x: Any, y: Any) -> Any:
    """Call `power` as a function that LLVM knows to have no effects.

    It can then compute k ** alpha once per state; inlined, the branches stay in the inner loop.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function, double = builder.module.globals.get("pure_power"), llvm.DoubleType()
        if function is None:
            function = llvm.Function(
                builder.module, llvm.FunctionType(double, [double] * 2), "pure_power"
            )
            function.linkage = "internal"
            # llvmlite's own `add` knows only some of LLVM's attributes.
            set.update(
                function.attributes,
                ("noinline", "readnone", "nounwind", "willreturn", "speculatable"),
            )
            body = llvm.IRBuilder(function.append_basic_block())
            inner = context.compile_subroutine(builder, _general_power, signature).fndesc
            body.ret(context.call_internal_no_propagate(body, inner, signature, function.args)[1])
        return builder.call(function, arguments)

    return numba.float64(numba.float64, numba.float64), generate


def _general_power(x: float, y: float) -> float:
    return power(x, y)


def _power(x: Any, y: Any) -> Any:
    return x**y


@overload(_power, jit_options={**OPTIONS, "forceinline": True})
def _power_of(x, y):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    if x == numba.float64 and isinstance(y, numba.types.Float | numba.types.Integer):
        return lambda x, y: math.sqrt(x) if y == 0.5 else _pure_power(x, float(y))
    return lambda x, y: x**y


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _FastPowers(compiler_machinery.FunctionPass):
    """Turn `x ** y` into `power(x, y)`: a parameter hides from LLVM that it is a square root."""

    _name = "bellmanlp_fast_powers"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for statement in list(block.find_insts(ir.Assign)):
                value, where = statement.value, statement.loc
                if isinstance(value, ir.Expr) and value.op == "binop" and value.fn is operator.pow:
                    callee = block.scope.redefine("$power", where)
                    load = ir.Assign(ir.Global("_power", _power, where), callee, where)
                    block.body.insert(
                        next(n for n, s in enumerate(block.body) if s is statement), load
                    )
                    statement.value = ir.Expr.call(callee, [value.lhs, value.rhs], (), where)
        state.func_ir._definitions = numba.core.ir_utils.build_definitions(state.func_ir.blocks)
        return True


class _Compiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_FastPowers, untyped_passes.IRProcessing)
        passes.finalize()
        return [passes]


def _jitted(value: Any, done: dict[int, Any]) -> Any:
    """Compile a function along with the plain functions that it calls."""
    if id(value) in done:
        return done[id(value)]
    if isinstance(value, types.ModuleType) and value.__name__.startswith("frozen_"):
        module = done[id(value)] = types.ModuleType(value.__name__)
        vars(module).update({n: _jitted(v, done) for n, v in vars(value).items()})
        return module
    if not isinstance(value, types.FunctionType) or value.__module__ != "frozen":
        return value
    cells = tuple(types.CellType() for _ in value.__closure__ or ())
    twin = types.FunctionType(value.__code__, {}, value.__name__, value.__defaults__, cells)
    twin.__kwdefaults__ = value.__kwdefaults__
    done[id(value)] = numba.njit(
        **OPTIONS, boundscheck=True, forceinline=True, pipeline_class=_Compiler
    )(twin)
    twin.__globals__.update({n: _jitted(v, done) for n, v in value.__globals__.items()})
    for cell, old in zip(cells, value.__closure__ or (), strict=True):
        cell.cell_contents = _jitted(old.cell_contents, done)
    return done[id(value)]


def compile_reward(function: Callable[..., Any], digest: str, static: bool) -> tuple[type, Kernels]:
    """Return the class of terms, (values, choices), and the kernels for a reward.

    An exception inside the reward becomes NaN, which the search reports with its state.
    """
    compiled = _jitted(function, {})

    def plain(terms: Any, k: float, z: float, k_next: float) -> float:
        try:
            return float(compiled(*((k, z, k_next) + terms.values)))
        except Exception:
            return math.nan

    def with_static_choice(terms: Any, k: float, z: float, k_next: float) -> float:
        best = -math.inf
        try:
            for t in range(len(terms.choices)):
                gained = float(compiled(*((k, z, k_next, terms.choices[t]) + terms.values)))
                best = gained if gained > best or gained != gained else best
        except Exception:
            best = math.nan
        return best

    # numba tells classes of named tuples apart by name.
    name, formula = f"Terms_{digest[:24]}_{int(static)}", with_static_choice if static else plain
    members = {"formula": staticmethod(numba.njit(**OPTIONS, forceinline=True)(formula))}
    terms = type(name, (namedtuple("Terms", "values choices"),), members)
    return terms, Kernels(*map(uncached, Kernels()))
