"""Arithmetic in text, such as "2**20 + 1". It is parsed and computed here, never executed."""

import ast
import math
import operator
import re
from typing import Any

from tasks.errors import InputError

_ARITHMETIC = re.compile(r"(?=.*\d)[\d\s_.eE+\-*/^()]{1,200}")
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Pow: operator.pow,
}
# Every finite float is below two to this power.
_MOST_BITS = 1024


def _evaluate(node: ast.expr) -> int | float:
    """Return the value of a syntax tree. Anything but arithmetic raises a SyntaxError."""
    match node:
        case ast.Constant(value=int(number) | float(number)):
            return number
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return -_evaluate(operand) if isinstance(sign, ast.USub) else _evaluate(operand)
        case ast.BinOp(left=left, op=operation, right=right) if type(operation) in _OPERATORS:
            a, b = _evaluate(left), _evaluate(right)
            if isinstance(operation, ast.Pow) and a and b * math.log2(abs(a)) > _MOST_BITS:
                raise OverflowError
            result = _OPERATORS[type(operation)](a, b)
            if isinstance(result, complex):
                raise ArithmeticError
            if not math.isfinite(result):
                raise OverflowError
            return result
    raise SyntaxError


def evaluated(name: str, text: str) -> Any:
    """Return the value of text such as "2**20 + 1", or the text itself if it is not arithmetic.

    `name` is the field that an error blames. Text with a leading zero, such as "097", is a label.
    """
    if not _ARITHMETIC.fullmatch(text) or re.search(r"(?<![\d.eE])(?<![eE][+-])0\d", text):
        return text
    try:
        return _evaluate(ast.parse(text.strip().replace("^", "**"), mode="eval").body)
    except (SyntaxError, ValueError):
        return text
    except ZeroDivisionError:
        fault = "divides by zero"
    except OverflowError:
        fault = "is too large"
    except ArithmeticError:
        fault = "is not a real number"
    raise InputError(f"{name}: {text!r} {fault}; correct it")
