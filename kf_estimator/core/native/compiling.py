"""The kinds of compiled function."""

from __future__ import annotations

import functools
import typing
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.ccallback import CFunc
from numba.extending import register_jitable

from kf_estimator.core.native.cache import KernelCache
from kf_estimator.core.native.linking import ForCalling, ForLinking
from kf_estimator.core.native.memory import native_type

Function = TypeVar("Function", bound=Callable[..., Any])

# No reference counting, and NaN instead of exceptions: a step checks its result once, at the end.
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
}
_INNER_OPTIONS = {
    **_OPTIONS,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": ForLinking,
}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on first use."""
    dispatcher = numba.njit(
        nogil=True, no_cfunc_wrapper=True, pipeline_class=ForCalling, **_OPTIONS
    )(function)
    dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """As `inner`, for a function so small that passing its arrays would cost more than it does."""
    return inner(function, forceinline=True)


def inner(function: Function, **options: Any) -> Function:
    """Compile a function that only compiled code calls."""
    decorate = numba.njit(**_INNER_OPTIONS, **options)
    dispatcher = decorate(function)
    # Else numba compiles it again for each constant that it is called with.
    by_exact_types = dispatcher.get_call_template
    dispatcher.get_call_template = lambda given, named: by_exact_types(
        tuple(map(numba.types.unliteral, given)), named
    )
    return cast(Function, dispatcher)


@functools.cache
def direct(compiled: Function) -> Function:
    """Return a kernel's machine code for its annotated types, which the caller must then keep to.

    That spares numba's look at each argument, which costs more than a small filter's step.
    """
    dispatcher: Any = compiled
    return cast(Function, dispatcher.compile(signature_of(dispatcher.py_func).args))


def shared(function: Function) -> Function:
    """Leave a function as plain Python, and let compiled code call it too."""
    return cast(Function, register_jitable(**_INNER_OPTIONS)(function))


def signature_of(function: Callable[..., Any]) -> Any:
    """Return the native signature that a function's annotations spell."""
    hints = typing.get_type_hints(function, include_extras=True)
    hints.pop("return")
    return numba.int64(*map(native_type, hints.values()))


class Routine:
    """A compiled function that returns an integer and is reached by `call(address, ...)`."""

    def __init__(self, function: Callable[..., int]) -> None:
        self._function, self.__module__ = function, function.__module__

    def __reduce__(self) -> str:
        return self._function.__name__  # as a function is: by its name

    def __int__(self) -> int:
        return self.address

    @functools.cached_property
    def address(self) -> int:
        signature = signature_of(self._function)
        compiled = cast(
            Any, CFunc(self._function, (signature.args, numba.int64), {}, _OPTIONS, ForCalling)
        )
        compiled._cache = KernelCache(self._function)
        compiled.compile()
        self._compiled = compiled  # which owns the code
        compiled._library._shared_module = None  # its source for LLVM, which nothing will link to
        return int(compiled.address)


routine = Routine
