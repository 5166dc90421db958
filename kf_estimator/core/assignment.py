"""Assignments that would be lost without a word raise instead."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Mapping
from typing import SupportsIndex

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
        def read(instance: object) -> object:
            if name not in vars(instance):
                raise AttributeError(f"a {type(instance).__name__} has no {name}: {self._remedy}")
            return vars(instance)[name]

        def write(instance: object, value: object) -> None:
            if type(instance).__module__.startswith("kf_estimator."):
                raise AttributeError(f"assigning {name} would change nothing: {self._remedy}")
            vars(instance)[name] = value

        return property(read, write)


_unheld: dict[str, int] = {}
"""For each way to write, the references that the interpreter itself holds to the array."""


class _Copy(np.ndarray):
    """A copy that a filter gave out. Under a name it is its holder's to change.

    But `filter.mean[0] = 5` writes to a copy that nothing holds, and can only mean the filter.
    """

    def __setitem__(self, index: object, value: object) -> None:
        _require_holder(self, "item")
        super().__setitem__(index, value)  # type: ignore[call-overload]

    def fill(self, value: object) -> None:
        _require_holder(self, "fill")
        super().fill(value)

    def __array_function__(
        self,
        function: Callable[..., object],
        types: Iterable[type],
        arguments: Iterable[object],
        named: Mapping[str, object],
    ) -> object:
        if function is np.fill_diagonal:
            _require_holder(self, "diagonal")
        return super().__array_function__(function, types, arguments, named)

    def __array_wrap__(  # type: ignore[override]
        self, array: Array, context: object = None, is_scalar: bool = False
    ) -> Array | np.float64:
        return array.view(np.ndarray) if array.ndim else array[()]

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        return self.view(np.ndarray).__reduce_ex__(protocol)


def _require_holder(array: _Copy, way: str) -> None:
    count, is_first = sys.getrefcount(array), way not in _unheld
    if count > _unheld.setdefault(way, count) or is_first:
        return
    # The base of a view may be held. If not, it has the view's reference and this call's.
    if isinstance(array.base, _Copy) and sys.getrefcount(array.base) > 2:
        return
    # From Python 3.14 on, reading a local name adds no reference.
    if id(array) not in map(id, sys._getframe(2).f_locals.values()):
        raise ValueError(
            "this writes to a copy, and would leave the filter as it is: assign the whole"
            " array, as in `mean = filter.mean; mean[0] = 5; filter.mean = mean`"
        )


def given_out(copy: Array) -> Array:
    """Return a copy of a filter's array in a form that notices a write meant for the filter."""
    return copy.view(_Copy)


# The first write of each way is to a copy that nothing holds, and so gives the count.
given_out(np.zeros(1))[0] = 0.0
given_out(np.zeros(1)).fill(0.0)
np.fill_diagonal(given_out(np.zeros((1, 1))), 0.0)
