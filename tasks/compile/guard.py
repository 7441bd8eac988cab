"""Catching an exception in compiled code.

numba's own `try` puts a test after every statement, which takes ten times as long to compile as a
typical reward does. A compiled call returns its status anyway, so one test of that is enough.
"""

from typing import Any

from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def guarded(typing: Any, function: Any, arguments: Any, failure: Any) -> Any:
    """Return `function(*arguments)`, converted to the type of `failure`; or that, if it raises."""
    call = typing.resolve_function_type(function, tuple(arguments), {})

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = function.dispatcher.overloads[tuple(call.args)]
        context.add_linking_libs([code.library])
        given = zip(cgutils.unpack_tuple(builder, values[1]), arguments, call.args, strict=True)
        passed = [context.cast(builder, *conversion) for conversion in given]
        status, result = context.call_internal_no_propagate(builder, code.fndesc, call, passed)
        result = context.cast(builder, result, call.return_type, failure)
        return builder.select(status.is_error, values[2], result)

    return failure(function, arguments, failure), generate
