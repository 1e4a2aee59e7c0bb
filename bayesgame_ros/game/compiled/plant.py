"""The kernels of the plant: its f and g, and the matrices through which disturbances act."""

import ctypes
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesgame_ros.game import formulas
from bayesgame_ros.game.compiled.kernels import LANES, Kernel, compile_kernel
from bayesgame_ros.game.dynamics import Dynamics, FormulaDynamics, KnownInput, PythonDynamics
from bayesgame_ros.numerics import Array


def compile_dynamics(dynamics: Dynamics, inputs: int) -> Kernel:
    """Return the kernel that writes f, and then [g_1 ... g_N] row by row."""
    if isinstance(dynamics, FormulaDynamics):
        return compile_kernel(dynamics, dynamics.states, dynamics.expressions)
    return _callback_kernel(dynamics, inputs)


def compile_disturbances(disturbances: Sequence[KnownInput], dynamics: Dynamics) -> Kernel | None:
    """Return the kernel that writes all their g side by side, row by row, if there are any."""
    if not disturbances:
        return None
    state_names: Sequence[str] = ()
    constants: Mapping[str, float | str] = {}
    if isinstance(dynamics, FormulaDynamics):
        state_names = dynamics.state_names
        constants = dynamics.constants

    def entries(x: Sequence[Any]) -> list[Any]:
        values = formulas.scope(x, state_names, constants)
        expressions = []
        for row in range(dynamics.states):
            for disturbance in disturbances:
                expressions += disturbance.expressions(values, row)
        return expressions

    matrices = [[list(map(str, row)) for row in disturbance.g] for disturbance in disturbances]
    key = ("disturbances", matrices, state_names, constants)
    return compile_kernel(key, dynamics.states, entries)


def _callback_kernel(dynamics: PythonDynamics, inputs: int) -> Kernel:
    """Return a kernel that asks a Python object for f and g. Where that raises, they are NaN."""
    n = dynamics.states
    outputs = n * (1 + inputs)

    @ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_double), ctypes.c_int64)
    def callback(pointer: Any, lanes: int) -> None:
        rows: Array = np.ctypeslib.as_array(pointer, (n + outputs, LANES))
        rows[n:, :lanes] = np.nan
        for lane in range(lanes):
            x = rows[:n, lane].copy()
            rows[n : 2 * n, lane] = dynamics.drift(x)
            rows[2 * n :, lane] = np.hstack(dynamics.input_matrices(x)).ravel()

    address = ctypes.cast(callback, ctypes.c_void_p).value or 0
    return Kernel(address=address, outputs=list(range(outputs)), owner=callback)
