"""Assignments that would be lost without a word raise instead."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from kf_estimator.core.arrays import Array


class Refused:
    """A name that looks like a setting and is none. A user's subclass may still use it."""

    def __init__(self, remedy: str) -> None:
        self._remedy = remedy

    def refuse(self, owner: type, *names: str) -> None:
        for name in names:
            setattr(owner, name, self._property(name))

    def _property(self, name: str) -> property:
        def read(instance: object) -> Any:
            if name not in vars(instance):
                raise AttributeError(f"a {type(instance).__name__} has no {name}: {self._remedy}")
            return vars(instance)[name]

        def write(instance: object, value: Any) -> None:
            if type(instance).__module__.startswith("kf_estimator."):
                raise AttributeError(f"assigning {name} would change nothing: {self._remedy}")
            vars(instance)[name] = value

        return property(read, write)


class _Copy(np.ndarray[Any, Any] if TYPE_CHECKING else np.ndarray):  # type: ignore[misc]
    """A copy that a filter gave out. Under a name it is its holder's to change.

    But `filter.mean[0] = 5` writes to a copy that nothing holds, and can only mean the filter.
    """

    def __setitem__(self, index: Any, value: Any) -> None:
        if sys.getrefcount(self) <= _UNHELD and _is_lost(self):
            raise ValueError(
                "this writes to a copy, and would leave the filter as it is: assign the whole"
                " array, as in `mean = filter.mean; mean[0] = 5; filter.mean = mean`"
            )
        super().__setitem__(index, value)

    def __array_wrap__(self, array: Any, context: Any = None, is_scalar: bool = False) -> Any:
        return array.view(np.ndarray) if array.ndim else array[()]

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.view(np.ndarray).__reduce_ex__(protocol)


class _Probe:
    """Counts the references that the interpreter itself holds during an item's assignment."""

    count = 0

    def __setitem__(self, index: Any, value: Any) -> None:
        _Probe.count = sys.getrefcount(self)


_Probe()[0] = None
_UNHELD = _Probe.count


def _is_lost(array: Any) -> bool:
    # From Python 3.14 on, reading a local name adds no reference.
    if any(each is array for each in sys._getframe(2).f_locals.values()):
        return False
    # What is left is the view's reference to its base, and that of the call.
    return not isinstance(array.base, _Copy) or sys.getrefcount(array.base) <= 2


def given_out(copy: Array) -> Array:
    """Return a copy of a filter's array in a form that notices a write meant for the filter."""
    return copy.view(_Copy)
