"""Which of the state, u, t, dt, p and the noise each parameter of a user's function stands for."""

from __future__ import annotations

import dis
import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

STATE, INPUT, TIME, STEP, PARAMETERS, NOISE = range(6)
_BY_NAME = {"u": INPUT, "t": TIME, "dt": STEP, "p": PARAMETERS, "w": NOISE, "v": NOISE}
_EMPTY = inspect.Parameter.empty


class Context(NamedTuple):
    """What is known of the model that a function belongs to."""

    is_process: bool
    has_parameters: bool
    state_name: str | None = None
    """What its main function calls the state; None while that function itself is read."""


class Arguments(NamedTuple):
    meanings: dict[str, int]
    """By parameter, in the function's order. Those that keep their default are left out."""
    positional: int
    """So many come first, and are passed by position."""
    default_step: float | None = None

    def name_of(self, meaning: int) -> str:
        return next((name for name, each in self.meanings.items() if each == meaning), "")


def name_of(function: Callable[..., object]) -> str:
    inner = function.func if isinstance(function, functools.partial) else function
    return str(getattr(inner, "__qualname__", type(inner).__qualname__))


def read_arguments(function: Callable[..., object], context: Context) -> Arguments:
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # a function written in C, such as np.sin
        return Arguments({"x": STATE}, 1)
    fixed = function.keywords if isinstance(function, functools.partial) else {}
    offered = [each for each in parameters if each.name not in fixed]
    state, meanings, step = _state_among(offered, context), {}, None
    for each in offered:
        if each is state:
            meanings[each.name] = STATE
        elif each.name in _BY_NAME and not _is_own_constant(each, context):
            meanings[each.name] = _BY_NAME[each.name]
            if each.name == "dt" and isinstance(each.default, int | float) and each.default > 0:
                step = float(each.default)
        elif each.default is _EMPTY and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            raise ValueError(
                f"{name_of(function)} has an argument {each.name!r} that cannot be supplied: beside"
                f" the state, take any of {', '.join(_BY_NAME)}, and give the others defaults"
            )
    if list(meanings.values()).count(NOISE) > 1:
        raise ValueError(
            f"{name_of(function)} takes both v and w, and each means the noise: pass a speed or a"
            " rate as the input u or among the parameters p"
        )
    if STEP in meanings.values() and not context.is_process and _reads_step(function):
        raise ValueError(
            f"{name_of(function)} reads dt, but a measurement has no step: pass the interval as"
            " the input u or among the parameters p"
        )
    leading = (each.name in meanings and each.kind != each.KEYWORD_ONLY for each in parameters)
    return Arguments(meanings, [*leading, False].index(False), step)


def _state_among(parameters: list[inspect.Parameter], context: Context) -> inspect.Parameter | None:
    """It is the first, unless that plainly means something else, as in f(t, x) and Q(dt)."""
    first = parameters[0] if parameters else None
    if first is None or first.name not in _BY_NAME:
        return first
    for each in parameters:
        if each.name not in _BY_NAME and each.default is _EMPTY:
            return each
    if first.name == "dt":
        return None
    is_offered = first.name in ("t", "u") or (first.name == "p" and context.has_parameters)
    return None if is_offered and context.state_name not in (None, first.name) else first


def _is_own_constant(parameter: inspect.Parameter, context: Context) -> bool:
    """Say whether a default shows that a reserved name is meant otherwise, as a speed v=2.0."""
    meaning, default = _BY_NAME[parameter.name], parameter.default
    if default is _EMPTY or meaning == INPUT:
        return False
    if meaning == PARAMETERS:
        return not context.has_parameters
    if meaning == STEP:
        return not context.is_process
    return default is not None and bool(np.any(default))


def _reads_step(function: Callable[..., object]) -> bool:
    code = getattr(function, "__code__", None)
    for each in dis.get_instructions(code) if code else ():
        names = each.argval if isinstance(each.argval, tuple) else (each.argval,)
        if each.opname.startswith(("LOAD_FAST", "LOAD_DEREF")) and "dt" in names:
            return True
    return False
