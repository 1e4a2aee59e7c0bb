"""Turns a game's expressions into machine code, cached on disk and called by address.

A kernel is a C function `void(double *rows, int64 lanes)`. It reads states from the first rows of
a (rows, LANES) buffer and writes one result to each row after them. Because the estimator and the
rollouts call it by address, they are compiled once for all games.
"""

import ctypes
import hashlib
import importlib.util
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bayesgame_ros.cache import cache_directory, source_digest
from bayesgame_ros.files import replacing
from bayesgame_ros.game.dynamics import PythonDynamics
from bayesgame_ros.numerics import Array

LANES = 64
_GENERATORS = [
    f"game/{name}.py" for name in ("kernels", "bases", "dynamics", "formulas", "trigonometry")
]

_TEMPLATE = """\
import math

import numba

from bayesgame_ros.game.trigonometry import cos, sin

OUTPUTS = {outputs}


@numba.cfunc("void(CPointer(float64), int64)", cache=True, error_model="numpy",
             fastmath={{"contract"}})
def kernel(rows, lanes):
    for lane in range(lanes):
        {body}
"""


class Kernel(NamedTuple):
    address: int
    outputs: list[int]
    """For each row written, the index of its expression."""
    owner: object
    """Keeps the code behind the address alive."""


@intrinsic
def call(_context: Any, _address: Any, _rows: Any, _lanes: Any) -> Any:
    """In compiled code: run the kernel at an address on the buffer at another."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        address, rows, lanes = arguments
        pointer = ir.DoubleType().as_pointer()
        function = ir.FunctionType(ir.VoidType(), [pointer, ir.IntType(64)])
        target = builder.inttoptr(address, function.as_pointer())
        builder.call(target, [builder.inttoptr(rows, pointer), lanes])

    return types.void(types.int64, types.uintp, types.int64), generate


def compile_kernel(
    key: object, states: int, build: Callable[[Sequence[Any]], list[Any]], sparse: bool = False
) -> Kernel:
    """The kernel of the expressions `build(x)`, which `repr(key)` must determine.

    A sparse kernel has no row for an expression that is zero.
    """
    digest = hashlib.sha256(repr((source_digest(*_GENERATORS), key, states, sparse)).encode())
    name = f"bayesgame_kernel_{digest.hexdigest()[:24]}"
    if name not in sys.modules:
        path = cache_directory() / f"{name}.py"
        if not path.exists():
            source = _source(states, build, sparse)
            with replacing(path) as draft:
                draft.write(source.encode())
        specification = importlib.util.spec_from_file_location(name, path)
        assert specification
        assert specification.loader
        sys.modules[name] = importlib.util.module_from_spec(specification)
        specification.loader.exec_module(sys.modules[name])
    module = sys.modules[name]
    return Kernel(module.kernel.address, module.OUTPUTS, module)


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


def _source(states: int, build: Callable[[Sequence[Any]], list[Any]], sparse: bool) -> str:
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
    return _TEMPLATE.format(outputs=list(kept), body="\n        ".join(lines))
