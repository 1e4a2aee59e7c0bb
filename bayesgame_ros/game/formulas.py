"""Formulas from a game file, read as mathematics and never run as Python."""

import ast
import keyword
import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache
from typing import Any

from bayesgame_ros.errors import InputError

MAX_LENGTH = 4000
MAX_DEPTH = 100
MAX_EXPANDED = 20_000
"""Numbers, names and operations in a definition, with all that it refers to written out."""
FUNCTIONS = {
    **dict.fromkeys(["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"], 1),
    **dict.fromkeys(["exp", "log", "sqrt", "abs", "sign"], 1),
    **dict.fromkeys(["atan2", "min", "max"], 2),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def scope(
    x: Sequence[Any], state_names: Sequence[str], constants: Mapping[str, Any]
) -> dict[str, Any]:
    """What each name in a formula stands for. x0, x1, ... always name the states.

    A constant that is text is a definition: a formula that the name stands for.
    """
    return {**{f"x{j}": xj for j, xj in enumerate(x)}, **dict(zip(state_names, x)), **constants}


def parse(text: str, names: Collection[str], where: str) -> ast.expr:
    """The syntax tree of `text`, if it holds only numbers, `names`, arithmetic and FUNCTIONS."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"{where}: the formula is longer than {MAX_LENGTH} characters; shorten it")
    source = " ".join(text.replace("^", "**").split())
    try:
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"{where}: '{text}' is not a formula; check its brackets and write products as 2*x0"
        ) from None

    def check(node: ast.expr, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise InputError(f"{where}: the formula nests deeper than {MAX_DEPTH}; simplify it")
        children: list[ast.expr] = []
        match node:
            case ast.Constant(value=int() | float() as value) if (
                not isinstance(value, bool) and abs(value) < 1e300
            ):
                pass
            case ast.Name(id=name):
                if name not in names and name != "pi":
                    known = ", ".join([*names, "pi"])
                    raise InputError(f"{where}: unknown name '{name}'; use one of {known}")
            case ast.BinOp(op=op) if type(op) in _OPERATORS:
                children = [node.left, node.right]
            case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
                children = [node.operand]
            case ast.Call(func=ast.Name(id=name), keywords=[]) if name in FUNCTIONS:
                if len(node.args) != FUNCTIONS[name]:
                    raise InputError(f"{where}: give {name} {FUNCTIONS[name]} argument(s)")
                children = node.args
            case _:
                raise InputError(
                    f"{where}: '{ast.get_source_segment(source, node)}' is not allowed; use "
                    f"numbers, names, + - * / ^ and {', '.join(FUNCTIONS)}"
                )
        for child in children:
            check(child, depth + 1)

    check(tree, 0)
    return tree


def check_definitions(
    definitions: Mapping[str, str], constants: Collection[str], states: Collection[str]
) -> list[str]:
    """Each may use those before it. Returns the names of those that hold no state."""
    sizes = dict.fromkeys([*constants, *states, "pi"], (1, 1))
    varying = {*states}

    def measure(node: ast.AST) -> tuple[int, int]:
        """Its size and its depth, written out."""
        if isinstance(node, ast.Name):
            return sizes.get(node.id, (1, 1))
        parts = [measure(each) for each in ast.iter_child_nodes(node) if isinstance(each, ast.expr)]
        return 1 + sum(size for size, _ in parts), 1 + max((d for _, d in parts), default=0)

    for name, text in definitions.items():
        where = f"definitions.{name}"
        if name in sizes or name in FUNCTIONS or not name.isidentifier() or keyword.iskeyword(name):
            raise InputError(f"{where}: that name is taken, or cannot be in a formula; rename it")
        tree = parse(text, [each for each in sizes if each != "pi"], where)
        size, depth = measure(tree)
        sizes[name] = size, depth + 1
        if size > MAX_EXPANDED or depth > MAX_DEPTH:
            raise InputError(
                f"{where}: written out, it has over {MAX_EXPANDED:,} parts or nests deeper than "
                f"{MAX_DEPTH}; simplify it"
            )
        if any(isinstance(node, ast.Name) and node.id in varying for node in ast.walk(tree)):
            varying.add(name)
    return [name for name in definitions if name not in varying]


def to_expression(text: str, values: Mapping[str, Any], where: str) -> Any:
    """The SymPy expression of `text`. `values` maps each name to a symbol, number or formula."""
    import sympy  # Half a second, which a start from the cache does not pay.

    renamed = {"abs": sympy.Abs, "min": sympy.Min, "max": sympy.Max}

    @cache
    def define(name: str) -> Any:
        return build(parse(values[name], values, f"definitions.{name}"))

    def combine(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=value):
                return sympy.Float(value)
            case ast.Name(id=name):
                value = values.get(name, math.pi)
                if isinstance(value, str):
                    value = define(name)
                return value if isinstance(value, sympy.Expr) else sympy.Float(value)
            case ast.BinOp(op=op):
                left, right = build(node.left), build(node.right)
                if isinstance(op, ast.Pow) and right.is_number:
                    if left.is_number:
                        return sympy.Float(math.pow(left, right))
                    if float(right).is_integer() and abs(right) <= 64:
                        right = int(right)
                return _OPERATORS[type(op)](left, right)
            case ast.UnaryOp(op=op):
                return _OPERATORS[type(op)](build(node.operand))
            case ast.Call(func=ast.Name(id=name)):
                return (renamed.get(name) or getattr(sympy, name))(*map(build, node.args))

    def build(node: ast.expr) -> Any:
        try:
            result = combine(node)
            broken = result.has(sympy.zoo, sympy.nan, sympy.I) or (
                result.is_number and not math.isfinite(result)
            )
        except (ArithmeticError, TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            broken = True
        if broken:
            raise InputError(f"{where}: '{ast.unparse(node)}' has no finite real value; correct it")
        return result

    return build(parse(text, values, where))
