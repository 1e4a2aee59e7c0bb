"""The decorators that mark a function as compiled, and the ways to call one."""

import warnings
from collections.abc import Callable
from functools import cache, cached_property, partial, update_wrapper
from types import ModuleType
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

TESTED_NUMBA = ((0, 60), (0, 68))
"""The first and the last version whose private parts are known. setup.cfg has the same bounds."""

# These relaxations let loops be vectorised, but keep NaN and infinity meaningful.
_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy", "nogil": True}


def compiled(function: _Function) -> _Function:
    """Compile the function on its first call. It runs without the GIL."""
    return cast(_Function, _Compiled(function, allocates=True))


def lean(function: _Function) -> _Function:
    """Compile a function that makes no array, which spares the atomic counting of each view."""
    return cast(_Function, _Compiled(function, allocates=False))


def inlined(function: _Function) -> _Function:
    """Mark a small function, which compiled code can call and Python runs as it stands.

    For so little work, Python is quicker than a call into machine code, and it compiles nothing.
    """
    marked = _Compiled(function, allocates=False)
    marked.entry = function
    return cast(_Function, marked)


def bind(function: Any, *arguments: Any, then: tuple[Any, ...] = ()) -> Callable[..., Any]:
    """Compile a function now, and fix its first arguments. `then` holds examples of the others.

    Numba would work out the types of the arguments at each call, which takes longer than an update.
    """
    signature = tuple(numba.typeof(argument) for argument in (*arguments, *then))
    return partial(function.entry.compile(signature), *arguments)


def c_address(function: Callable[..., Any], signature: Any, **options: Any) -> tuple[int, object]:
    """Compile a C function. Return its address, and the object that keeps the code alive."""
    internals = _internals()
    if internals:
        return cast(tuple[int, object], internals.c_function(function, signature, options))
    callback = numba.cfunc(signature, **options)(function)
    return callback.address, callback


class _Compiled:
    """A function in two forms: an entry that Python calls, and a callee for compiled code."""

    def __init__(self, function: Callable[..., Any], allocates: bool) -> None:
        update_wrapper(self, function)
        self._function = function
        self.targetoptions = _OPTIONS | {"_nrt": allocates}

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.entry(*arguments, **keywords)

    def __reduce__(self) -> str:
        """It is pickled by its name, as a plain function is."""
        return self._function.__name__

    @cached_property
    def entry(self) -> Any:
        """The form that Python calls."""
        internals = _internals()
        if internals:
            return internals.Entry(self._function, self.targetoptions)
        return numba.njit(**_OPTIONS)(self._function)

    @cached_property
    def _callee(self) -> Any:
        internals = _internals()
        if internals:
            return internals.Callee(self._function, self.targetoptions)
        return numba.njit(**_OPTIONS)(self._function)

    @property
    def _numba_type_(self) -> Any:
        """Numba asks for this when it meets the function in compiled code."""
        return numba.typeof(self._callee)


@cache
def _internals() -> ModuleType | None:
    """Return the module that uses Numba's private parts, if this Numba is one that was tested."""
    first, last = TESTED_NUMBA
    if first <= numba.version_info.short <= last:
        from bayesgame_ros._jit import numba_internals

        return numba_internals
    wanted = f"numba>={first[0]}.{first[1]},<{last[0]}.{last[1] + 1}"
    warnings.warn(
        f"Numba {numba.__version__} has not been tested with bayesgame_ros. Results are the same, "
        f"but each start compiles for minutes, and updates are slower. Run `pip install "
        f'"{wanted}"`.',
        RuntimeWarning,
        stacklevel=1,
    )
    return None
