"""Calling a model's compiled functions by address, from a kernel that all models share.

A long kernel then compiles once, and an edit to a user's function recompiles that function alone.
A callback takes the address of its context and an integer, and returns a float.
"""

import ctypes
import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

#: The same signature, for a callback that is written in Python.
Callback = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, ctypes.c_int64)
_INTEGER = ir.IntType(64)
_SIGNATURE = ir.FunctionType(ir.DoubleType(), [_INTEGER, _INTEGER])


@intrinsic
def call(typing: Any, address: Any, context: Any, argument: Any) -> Any:
    """Return the result of the callback at an address."""

    def generate(_: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.call(builder.inttoptr(values[0], _SIGNATURE.as_pointer()), values[1:])

    return types.float64(types.int64, types.int64, types.int64), generate


@intrinsic
def address_of(typing: Any, function: Any, context: Any) -> Any:
    """Return the address of a callback for `function(context, argument)`. An error gives NaN."""
    typed = typing.resolve_function_type(function, (context, types.int64), {})

    def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = function.dispatcher.overloads[tuple(typed.args)]
        target.add_linking_libs([code.library])
        callback = ir.Function(builder.module, _SIGNATURE, f"callback{code.fndesc.mangled_name}")
        callback.linkage, body = "internal", ir.IRBuilder(callback.append_basic_block())
        place = body.inttoptr(callback.args[0], target.get_value_type(context).as_pointer())
        arguments = body.load(place), callback.args[1]
        status, result = target.call_internal_no_propagate(body, code.fndesc, typed, arguments)
        body.ret(body.select(status.is_error, ir.DoubleType()(math.nan), result))
        return builder.ptrtoint(callback, _INTEGER)

    return types.int64(function, context), generate


@intrinsic
def store(typing: Any, context: Any, address: Any, room: Any) -> Any:
    """Copy a context to an address, if it fits in `room` bytes, and return its size.

    Its arrays are not copied, so whoever uses it must keep them alive.
    """

    def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        size = _INTEGER(target.get_abi_sizeof(values[0].type))
        with builder.if_then(builder.icmp_signed("<=", size, values[2])):
            builder.store(values[0], builder.inttoptr(values[1], values[0].type.as_pointer()))
        return size

    return types.int64(context, types.int64, types.int64), generate
