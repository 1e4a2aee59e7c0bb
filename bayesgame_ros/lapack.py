"""SciPy's BLAS and LAPACK, for compiled code. They are called by name, so that it can be cached."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

UPPER, PLAIN = ord("U"), ord("N")
"""Fortran goes by columns, so its upper triangle is our lower one, and its A is our Aᵀ."""


def _routine(library: str, name: str) -> Any:
    """Takes a tuple of the arguments, and returns the last, which is LAPACK's status.

    Each number is passed by reference: an integer as 32 bits, which also serves for a letter.
    """
    symbol = f"bayesgame_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    integer, pointer = ir.IntType(32), ir.IntType(8).as_pointer()

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = []
        for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, arguments[0])):
            if isinstance(kind, types.Array):
                places.append(context.make_array(kind)(context, builder, value).data)
            else:
                whole = isinstance(kind, types.Integer)
                stored = builder.trunc(value, integer) if whole else value
                places.append(cgutils.alloca_once_value(builder, stored))
        shape = ir.FunctionType(ir.VoidType(), [pointer] * len(places))
        function = cgutils.get_or_insert_function(builder.module, shape, symbol)
        builder.call(function, [builder.bitcast(place, pointer) for place in places])
        return builder.load(places[-1])

    return intrinsic(lambda _context, arguments: (types.int32(arguments), generate))


dpotrf = _routine("lapack", "dpotrf")
dpotri = _routine("lapack", "dpotri")
dsyrk = _routine("blas", "dsyrk")
