"""Operations that, compiled, either give what Python gives or raise.

Compiled code wraps integers, truncates their negative powers, divides by zero and takes the log
of anything. Each twin here raises instead in any case that is out of the ordinary. It need not
know what Python would do: the caller then asks Python itself.
"""

# numba's overloads take types and return functions, which annotations cannot describe.
# mypy: allow-untyped-defs
# ruff: noqa: ANN001, ANN002, ANN202

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir as llvm
from numba import types
from numba.extending import intrinsic, overload

from tasks.compile.jit import OPTIONS, inline
from tasks.compile.powers import power

Function = Callable[..., Any]

# Below this, an integer is the same number whether it is held as one or as a float.
_EXACT = 2.0**53
_WHOLE = types.Integer, types.Boolean
_REAL = *_WHOLE, types.Float


def _overloaded(name: str, choose: Function) -> Function:
    """Return a function for compiled code to call, whose body `choose` picks by type."""

    def twin(*arguments):
        raise NotImplementedError(f"{name} exists in compiled code only")

    def named(*arguments):
        body = choose(*arguments)
        body.__qualname__ = f"checked_{name}"  # cached code is linked by name
        return body

    overload(twin, jit_options={**OPTIONS, "forceinline": True}, strict=False)(named)
    return twin


def _checked(function: Function, unusual: Function, kinds: tuple[type, ...] = _REAL) -> Function:
    """Return a twin of `function` that raises ArithmeticError in an unusual case.

    The test is `unusual(result, first argument, last argument)`. It is made only when all the
    arguments are of these `kinds`.
    """
    test = inline(unusual)

    def choose(*given):
        def body(*arguments):
            result = function(*arguments)
            if test(result, arguments[0], arguments[-1]):
                raise ArithmeticError
            return result

        if all(isinstance(kind, kinds) for kind in given):
            return body
        return lambda *arguments: function(*arguments)

    return _overloaded(function.__name__, choose)


def _large_sum(result, a, b):
    # If these two are small then so is b, and nothing has wrapped.
    return not (-(2**53) < result < 2**53 and -(2**53) < a < 2**53)


def _large_product(result, a, b):
    return not abs(1.0 * a * b) < _EXACT


def _large(result, a, b):
    return not abs(1.0 * a) < _EXACT


def _by_zero(result, a, b):
    return b == 0


def _large_or_by_zero(result, a, b):
    return b == 0 or not abs(1.0 * a) < _EXACT


def _long_shift(result, a, b):
    return not (0 <= b < 53 and abs(1.0 * a) * 2.0**b < _EXACT)


def _not_finite(result, a, b):
    return not abs(result) < math.inf


def _negative_exponent(result, a, b):
    return b < 0


def _near_a_tie(result, a, digits):
    """Whether round(a, digits) is so near a tie, or so large, that Python may round otherwise."""
    return not (abs(abs(a - result) * 10.0**digits - 0.5) > 1e-6 and abs(a) * 10.0**digits < 1e9)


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


def _choose_power(x, y):
    def of_floats(x, y):
        if y == 0.5:  # a parameter hides from LLVM that this is a square root
            return math.sqrt(x)
        result = _pure_power(1.0 * x, 1.0 * y)
        if abs(result) == math.inf:
            raise ArithmeticError
        return result

    def of_integers(x, y):  # a float, since the exponent may be negative
        result = (1.0 * x) ** (1.0 * y)
        if not abs(result) < _EXACT:
            raise ArithmeticError
        return result

    def of_arrays(x, y):
        if np.any(np.asarray(y) < 0):
            raise ArithmeticError
        return x**y

    if isinstance(x, _REAL) and isinstance(y, _REAL):
        return of_integers if isinstance(x, _WHOLE) and isinstance(y, _WHOLE) else of_floats
    whole = all(isinstance(getattr(kind, "dtype", kind), _WHOLE) for kind in (x, y))
    return of_arrays if whole else lambda x, y: x**y


def _choose_natural_power(x, n):
    def of_an_integer(x, n):
        if not abs(1.0 * x) ** n < _EXACT:
            raise ArithmeticError
        return x**n

    return of_an_integer if isinstance(x, _WHOLE) else _choose_power(x, n)


def _choose_sum(a, b):
    def of_booleans(a, b):  # two of numpy's add up to True
        if a and b:
            raise ArithmeticError
        return a + b

    return of_booleans if a == b == types.boolean else lambda a, b: _sum(a, b)


def _choose_round(*given):
    return (lambda x: _rounded(x)) if len(given) == 1 else (lambda x, n: _rounded_to(x, n))


@inline
def require(assigned: bool) -> None:
    """Raise as Python does when a local variable is read before it is assigned."""
    if not assigned:
        raise UnboundLocalError


_rounded, _rounded_to = _checked(round, _large), _checked(round, _near_a_tie)
_sum = _checked(operator.add, _large_sum, _WHOLE)
#: a + b, where either may be one of numpy's scalars.
numpy_sum = _overloaded("numpy_sum", _choose_sum)
_power = _overloaded("power", _choose_power)
#: x ** n for a constant whole n >= 0, which keeps an integer an integer.
natural_power = _overloaded("natural_power", _choose_natural_power)

_FLOAT_FUNCTIONS = """
    sqrt exp exp2 expm1 log log2 log10 log1p pow sin cos tan asin acos atan sinh cosh asinh acosh
    atanh gamma lgamma hypot ldexp
"""
_OPERATORS: list[tuple[str, Function, tuple[type, ...]]] = [
    ("iadd sub isub", _large_sum, _WHOLE),
    ("mul imul", _large_product, _WHOLE),
    ("neg", _large, _WHOLE),
    ("truediv itruediv", _by_zero, _REAL),
    ("floordiv ifloordiv mod imod", _large_or_by_zero, _REAL),
    ("lshift ilshift rshift irshift", _long_shift, _WHOLE),
]

#: The twin of each operator and function that needs one.
TWINS: dict[Any, Function] = {
    operator.add: _sum,
    **dict.fromkeys([operator.pow, operator.ipow, pow], _power),
    **{
        getattr(operator, name): _checked(getattr(operator, name), unusual, kinds)
        for names, unusual, kinds in _OPERATORS
        for name in names.split()
    },
    **{getattr(math, n): _checked(getattr(math, n), _not_finite) for n in _FLOAT_FUNCTIONS.split()},
    **{whole: _checked(whole, _large) for whole in (int, math.floor, math.ceil, math.trunc)},
    round: _overloaded("either_round", _choose_round),
    divmod: _checked(divmod, _large_or_by_zero),
    np.power: _checked(np.power, _negative_exponent, _WHOLE),
}
