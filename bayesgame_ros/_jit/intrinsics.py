"""What compiled code needs and Python cannot express, written as LLVM code."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic

UPPER = ord("U")
"""Fortran goes by columns, so its upper triangle is our lower one."""
NO_TRANSPOSE = ord("N")
"""For the same reason, its A is our Aᵀ."""


@intrinsic
def call_kernel(_context: Any, _address: Any, _rows: Any, _lanes: Any) -> Any:
    """Run the C function `void(double *rows, int64 lanes)` at an address."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        address, rows, lanes = arguments
        pointer = ir.DoubleType().as_pointer()
        function = ir.FunctionType(ir.VoidType(), [pointer, ir.IntType(64)])
        target = builder.inttoptr(address, function.as_pointer())
        builder.call(target, [builder.inttoptr(rows, pointer), lanes])

    return types.void(types.int64, types.uintp, types.int64), generate


@intrinsic
def trailing_zeros(_context: Any, _bits: Any) -> Any:
    """Return the place of the lowest bit that is set."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.uint64(types.uint64), generate


def _fortran(library: str, name: str) -> Any:
    """Wrap a routine of SciPy's BLAS or LAPACK. It is called by name, so that it can be cached.

    The wrapper takes a tuple of the arguments and returns the last, which is LAPACK's status. Each
    number is passed by reference, and an integer as 32 bits, which also serves for a letter.
    """
    symbol = f"bayesgame_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        places = [
            _place_of(context, builder, kind, builder.extract_value(arguments[0], k))
            for k, kind in enumerate(signature.args[0])
        ]
        routine = builder.module.globals.get(symbol)
        if routine is None:
            shape = ir.FunctionType(ir.VoidType(), [pointer] * len(places))
            routine = ir.Function(builder.module, shape, symbol)
        builder.call(routine, [builder.bitcast(place, pointer) for place in places])
        return builder.load(places[-1])

    return intrinsic(lambda _context, arguments: (types.int32(arguments), generate))


def _place_of(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Return the address of an array's data, or of a copy of a number on the stack."""
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    if isinstance(kind, types.Integer):
        value = builder.trunc(value, ir.IntType(32))
    with builder.goto_entry_block():
        place = builder.alloca(value.type)
    builder.store(value, place)
    return place


dpotrf = _fortran("lapack", "dpotrf")
dpotri = _fortran("lapack", "dpotri")
dsyrk = _fortran("blas", "dsyrk")
