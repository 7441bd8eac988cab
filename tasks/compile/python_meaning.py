"""The compiler pass that holds a user's function to what it means in Python.

Operators become their checked twins, and a name that a path may leave unassigned gets a flag.
Indices are checked by numba. What cannot be checked is refused, and then runs uncompiled.
"""

import operator
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from numba.core import compiler, compiler_machinery, ir, ir_utils, typed_passes, untyped_passes

from tasks.compile.checked_operations import TWINS, natural_power, numpy_sum, require
from tasks.compile.containers import refuse_collections

_OPERATIONS = ("binop", "inplace_binop", "unary")


def _reads(statement: Any) -> set[str]:
    """Return the names of the variables that a statement reads."""
    if not isinstance(statement, ir.Assign):
        return {variable.name for variable in statement.list_vars()}
    if isinstance(statement.value, ir.Var):
        return {statement.value.name}
    is_expression = isinstance(statement.value, ir.Inst)
    return {variable.name for variable in statement.value.list_vars()} if is_expression else set()


def _possibly_unbound_reads(blocks: dict[int, Any]) -> Iterator[tuple[Any, str]]:
    """Yield each statement, and name, that some path reaches before assigning that name."""
    assigns = {n: {s.target.name for s in b.find_insts(ir.Assign)} for n, b in blocks.items()}
    on_entry, waiting = {min(blocks): set[str]()}, [min(blocks)]
    while waiting:
        on_exit = on_entry[label := waiting.pop()] | assigns[label]
        for successor in blocks[label].terminator.get_targets():
            if successor not in on_entry or not on_entry[successor] <= on_exit:
                on_entry[successor] = on_entry.get(successor, on_exit) & on_exit
                waiting.append(successor)
    for label, assigned in on_entry.items():
        for statement in blocks[label].body:
            names = (name for name in _reads(statement) - assigned if not name.startswith("$"))
            yield from ((statement, name) for name in sorted(names))
            if isinstance(statement, ir.Assign):
                assigned = assigned | {statement.target.name}


def _is_natural(function: Any, variable: Any) -> bool:
    """Whether a variable is a constant integer that is not negative."""
    constant = ir_utils.guard(ir_utils.get_definition, function, variable)
    return isinstance(constant, ir.Const) and type(constant.value) is int and constant.value >= 0


def _may_be_numpys(function: Any, value: Any, visited: set[str]) -> bool:
    """Whether a value may come from an array or a call, and not from plain numbers alone."""
    if isinstance(value, ir.Var):
        sources = () if value.name in visited else function._definitions[value.name]
        visited.add(value.name)
    elif isinstance(value, ir.Expr) and value.op in _OPERATIONS:
        sources = value.list_vars()
    else:
        return isinstance(value, ir.Expr) or isinstance(getattr(value, "value", None), np.generic)
    return any(_may_be_numpys(function, source, visited) for source in sources)


class _Rewrite:
    """Rewrites one function's blocks, to call checked operators and to test for unbound names."""

    def __init__(self, function: Any) -> None:
        self.function, self.scope = function, function.blocks[min(function.blocks)].scope
        self.unbound: dict[int, list[str]] = {}
        for statement, name in _possibly_unbound_reads(function.blocks):
            self.unbound.setdefault(id(statement), []).append(name)
        self.flags = {
            name: self.scope.redefine(f"assigned_{name}_".replace(".", "_"), function.loc)
            for names in self.unbound.values()
            for name in names
        }

    def _temporary(self, value: Any, body: list[Any]) -> Any:
        variable = self.scope.redefine("$checked", value.loc)
        body.append(ir.Assign(value, variable, value.loc))
        return variable

    def _call(self, callee: Any, arguments: list[Any], where: Any, body: list[Any]) -> Any:
        loaded = self._temporary(ir.Global(callee.__name__, callee, where), body)
        return ir.Expr.call(loaded, arguments, (), where)

    def _checked(self, value: Any, body: list[Any]) -> Any:
        """Return a call to an operation's checked twin, or the value itself if it needs none."""
        if isinstance(value, ir.Expr) and value.op == "make_function":
            raise numba.UnsupportedError("Use of an inner function as a value")
        if not (isinstance(value, ir.Expr) and value.op in _OPERATIONS and value.fn in TWINS):
            return value
        operands = [value.value] if value.op == "unary" else [value.lhs, value.rhs]
        twin = TWINS[value.fn]
        if value.fn is operator.pow and _is_natural(self.function, value.rhs):
            twin = natural_power
        elif value.fn is operator.add and _may_be_numpys(self.function, value, set()):
            twin = numpy_sum
        return self._call(twin, operands, value.loc, body)

    def block(self, statements: list[Any], first: bool) -> list[Any]:
        body: list[Any] = []
        for flag in self.flags.values() if first else ():
            body.append(ir.Assign(ir.Const(False, flag.loc), flag, flag.loc))
        for statement in statements:
            where, assigns = statement.loc, isinstance(statement, ir.Assign)
            for name in self.unbound.get(id(statement), ()):
                self._temporary(self._call(require, [self.flags[name]], where, body), body)
            if assigns:
                statement.value = self._checked(statement.value, body)
            body.append(statement)
            if assigns and statement.target.name in self.flags:
                body.append(
                    ir.Assign(ir.Const(True, where), self.flags[statement.target.name], where)
                )
        return body


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _PythonMeaning(compiler_machinery.FunctionPass):
    _name = "bellmanlp_python_meaning"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        blocks = state.func_ir.blocks
        state.func_ir._definitions = ir_utils.build_definitions(blocks)
        rewrite = _Rewrite(state.func_ir)
        for label, block in blocks.items():
            block.body = rewrite.block(block.body, first=label == min(blocks))
        state.func_ir._definitions = ir_utils.build_definitions(blocks)
        return True


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=True)
class _ParametersAreOnlyRead(compiler_machinery.AnalysisPass):
    _name = "bellmanlp_parameters_are_only_read"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        refuse_collections(state.typemap, state.func_ir.blocks)
        return False


class Compiler(compiler.CompilerBase):
    """numba's nopython pipeline, with the passes above added."""

    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_PythonMeaning, untyped_passes.InlineClosureLikes)
        passes.add_pass_after(_ParametersAreOnlyRead, typed_passes.NopythonTypeInference)
        passes.finalize()
        return [passes]
