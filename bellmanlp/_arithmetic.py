"""Arithmetic on numbers as people type it. Nothing is ever run."""

import ast
import math
import operator
import re
from typing import Any

from tasks.errors import InputError

_LOOKS_LIKE = re.compile(r"(?=.*\d)[\d\s_.eE+\-*/^()]{1,200}")
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Pow: operator.pow,
}
# No float has more bits than this before its point.
_MOST_BITS = 1024


def _value(node: ast.expr) -> int | float:
    match node:
        case ast.Constant(value=int(number) | float(number)):
            return number
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=inner):
            return -_value(inner) if isinstance(sign, ast.USub) else _value(inner)
        case ast.BinOp(left=left, op=how, right=right) if type(how) in _OPERATORS:
            a, b = _value(left), _value(right)
            if isinstance(how, ast.Pow) and a and b * math.log2(abs(a)) > _MOST_BITS:
                raise OverflowError
            result = _OPERATORS[type(how)](a, b)
            if isinstance(result, complex):
                raise ArithmeticError
            if not math.isfinite(result):
                raise OverflowError
            return result
    raise SyntaxError


def evaluated(name: str, text: str) -> Any:
    """Return the value of text such as "2**20 + 1"; or the text, if it is not arithmetic."""
    if not _LOOKS_LIKE.fullmatch(text) or re.search(r"(?<![\d.eE])(?<![eE][+-])0\d", text):
        return text
    try:
        return _value(ast.parse(text.strip().replace("^", "**"), mode="eval").body)
    except (SyntaxError, ValueError):
        return text
    except ZeroDivisionError:
        fault = "divides by zero"
    except OverflowError:
        fault = "is too large"
    except ArithmeticError:
        fault = "is not a real number"
    raise InputError(f"{name}: {text!r} {fault}; correct it")
