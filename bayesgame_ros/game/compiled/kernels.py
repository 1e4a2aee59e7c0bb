"""Turns a game's expressions into machine code, cached on disk and called by address.

A kernel is a C function `void(double *rows, int64 lanes)`. It reads states from the first rows of
a (rows, LANES) buffer and writes one result to each row after them. Because the estimator and the
rollouts call it by address, they are compiled once for all games.
"""

import ctypes
import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types

from bayesgame_ros._jit import c_address
from bayesgame_ros._jit.fingerprints import digest
from bayesgame_ros.game.compiled.trigonometry import cos, sin
from bayesgame_ros.game.dynamics import PythonDynamics
from bayesgame_ros.numerics import Array
from bayesgame_ros.support.cache import cache_directory, read_entry, source_digest, write_entry

LANES = 64

_GENERATORS = source_digest("game/**/*.py")  # Read now, since the files may change later.
_SIGNATURE = types.void(types.CPointer(types.float64), types.int64)
_TEMPLATE = """\
import math

def {name}(rows, lanes):
    for lane in range(lanes):
        {body}
"""

_Build = Callable[[Sequence[Any]], list[Any]]


class Kernel(NamedTuple):
    address: int
    outputs: list[int]
    """For each row written, the index of its expression."""
    owner: object
    """Keeps the code behind the address alive."""


def compile_kernel(key: object, states: int, build: _Build, sparse: bool = False) -> Kernel:
    """Return the kernel of the expressions `build(x)`, which `repr(key)` must determine.

    They are derived only once, so a later start needs no SymPy. A sparse kernel has no row for an
    expression that is zero.
    """
    if not _is_ours(key):
        return _compile(*_derive(states, build, sparse))
    builder = build.__module__.removeprefix("bayesgame_ros.").replace(".", "/")
    name = digest((_GENERATORS, source_digest(f"{builder}.py"), key, states, sparse))
    path = cache_directory() / "formulas" / f"{name}.json"
    with suppress(OSError, ValueError):
        body, outputs = json.loads(read_entry(path))
        return _compile(body, tuple(outputs))
    derived = _derive(states, build, sparse)
    write_entry(path, json.dumps(derived).encode())
    return _compile(*derived)


def _is_ours(key: object) -> bool:
    """The code of a user's own basis or dynamics may change unseen, so it is run at each start."""
    if isinstance(key, tuple):
        return all(map(_is_ours, key))
    return type(key).__module__.partition(".")[0] in ("builtins", "bayesgame_ros")


@cache
def _compile(body: str, outputs: tuple[int, ...]) -> Kernel:
    name = f"kernel_{digest(body)}"
    scope: dict[str, Any] = {"__name__": __name__, "sin": sin, "cos": cos}
    exec(_TEMPLATE.format(name=name, body=body), scope)
    address, owner = c_address(scope[name], _SIGNATURE, error_model="numpy", fastmath={"contract"})
    return Kernel(address, list(outputs), owner)


def callback_kernel(dynamics: PythonDynamics, inputs: int) -> Kernel:
    """A kernel that asks a Python object for f and g. Where the object raises, they are NaN."""
    n = dynamics.states
    outputs = n * (1 + inputs)

    @ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_double), ctypes.c_int64)
    def kernel(pointer: Any, lanes: int) -> None:
        rows: Array = np.ctypeslib.as_array(pointer, (n + outputs, LANES))
        rows[n:, :lanes] = np.nan
        for lane in range(lanes):
            x = rows[:n, lane].copy()
            rows[n : 2 * n, lane] = dynamics.drift(x)
            rows[2 * n :, lane] = np.hstack(dynamics.input_matrices(x)).ravel()

    return Kernel(ctypes.cast(kernel, ctypes.c_void_p).value or 0, list(range(outputs)), kernel)


def _derive(states: int, build: _Build, sparse: bool) -> tuple[str, tuple[int, ...]]:
    """Return the statements for one lane, and the index of each expression that they write."""
    import sympy
    from sympy.printing.pycode import PythonCodePrinter

    class Printer(PythonCodePrinter):
        def _print_Float(self, number: Any) -> str:  # noqa: N802
            return repr(float(number))

        _print_Rational = _print_Half = _print_Float  # noqa: N815

        def _print_Integer(self, number: Any) -> str:  # noqa: N802
            return str(number) if abs(number) < 2**31 else repr(float(number))

    x = sympy.symbols(f"x0:{states}", real=True)
    kept = {k: e for k, e in enumerate(map(sympy.sympify, build(x))) if not (sparse and e == 0)}
    smooth = [e.replace(sympy.DiracDelta, lambda *_: sympy.S.Zero) for e in kept.values()]
    shared, results = sympy.cse(smooth, sympy.numbered_symbols("t", real=True), order="none")
    functions = {"sin": "sin", "cos": "cos", "Min": "min", "Max": "max"}
    code = Printer({"user_functions": functions}).doprint
    lines = [f"x{j} = rows[lane + {j * LANES}]" for j in range(states)]
    lines += [f"{name} = {code(value)}" for name, value in shared]
    lines += [f"rows[lane + {(states + k) * LANES}] = {code(e)}" for k, e in enumerate(results)]
    return "\n        ".join(lines), tuple(kept)
