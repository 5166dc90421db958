"""The usual models of a tracked target, with the exact noise of a step of any length."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import as_vector
from kf_estimator.core.linalg import add_gram, assign, fill
from kf_estimator.core.models.evaluation import NativeModel
from kf_estimator.core.models.linear import LinearProcess
from kf_estimator.core.models.process import ProcessModel
from kf_estimator.core.native import Matrix, Vector, flat, inner, routine, scratch
from kf_estimator.core.spaces import Space
from kf_estimator.core.spaces import Vector as Numbers

_TURNING = ("px", "py", "vx", "vy", "turn_rate")
_ACCELERATION_NOISE, _TURN_NOISE, _PLACES = range(3)  # the turn's parameters
_FORGETTING = 200.0  # per second; a stale turn rate would mislead an IMM at the next turn
_NODES, _WEIGHTS = (tuple(each.tolist()) for each in np.polynomial.legendre.leggauss(7))

States = Space | Sequence[str] | None


def constant_velocity(axes: int, noise: ArrayLike, *, states: States = None) -> LinearProcess:
    """Return a target under white acceleration, with states px, py, pz, then vx, vy, vz.

    Args:
        axes: 1, 2 or 3; it has the states of so many.
        noise: the variance that a velocity gains in a second, m²/s³; one, or one for each axis.
        states: a larger set with those names, as the modes of an IMM share. Of the others,
            ax, ay, az and turn_rate go to zero, and the rest stay as they are.
    """
    return _integrators("pv", axes, noise, states)


def constant_acceleration(axes: int, noise: ArrayLike, *, states: States = None) -> LinearProcess:
    """As `constant_velocity`, under white jerk, with ax, ay, az too; `noise` is in m²/s⁵."""
    return _integrators("pva", axes, noise, states)


def coordinated_turn(noise: float, turn_noise: float, *, states: States = None) -> ProcessModel:
    """Return a target that turns in the plane, with states px, py, vx, vy and turn_rate (rad/s).

    Args:
        noise: as for `constant_velocity`.
        states: a larger set with those names. The others stay as they are.
        turn_noise: the variance that the turn rate gains in a second, rad²/s³. The step's noise
            is exact for the motion linearised along the mean's arc.
    """
    space = _holding(_TURNING, states)
    if not (0 <= noise < math.inf and 0 <= turn_noise < math.inf):
        raise ValueError("noise and turn_noise are variances per second, and not negative")
    places = {f"place_of_{name}": space.index(name) for name in _TURNING}
    parameters = {"noise": noise, "turn_noise": turn_noise, **places}
    return ProcessModel(
        _turn, _turn_noise, states=space, jacobian=_turn_jacobian, parameters=parameters
    )


def _holding(names: Sequence[str], states: States) -> Space:
    space = states if isinstance(states, Space) else Numbers(*(states or names))
    if space.size != space.dimension or not set(names) <= set(space.names):
        raise ValueError(f"the states must include {', '.join(names)}, and no rotation: {space}")
    return space


def _integrators(letters: str, axes: int, noise: ArrayLike, states: States) -> LinearProcess:
    densities = as_vector(noise, "the noise")
    if axes not in (1, 2, 3) or len(densities) not in (1, axes):
        raise ValueError("there are 1, 2 or 3 axes, with one noise for all or one for each")
    names = [letter + axis for letter in letters for axis in "xyz"[:axes]]
    space = _holding(names, states)
    places, size = [space.index(name) for name in names], space.dimension
    slopes, variances = np.zeros((size, size)), np.zeros(size)
    slopes[places[:-axes], places[axes:]], variances[places[-axes:]] = 1.0, densities
    for name in {"ax", "ay", "az", "turn_rate"}.intersection(space.names).difference(names):
        slopes[space.index(name), space.index(name)] = -_FORGETTING
    return LinearProcess(slopes, variances, states=space, continuous=True)


@inner
def _arc(rate: float, dt: float) -> tuple[complex, complex, complex]:
    """Return exp(iωt) at dt, its integral, and that integral's derivative in ω."""
    angle = rate * dt
    turn = complex(math.cos(angle), math.sin(angle))
    if abs(angle) > 0.5:
        chord = (turn - 1) * -1j * (1 / rate)
        return turn, chord, (dt * turn - chord) * (1 / rate)
    term, chord, bend = 1 + 0j, 0j, 0j  # the closed forms cancel on a straight line
    for k in range(1, 18):
        chord, bend = chord + term * (1 / k), bend + term * (1 / (k + 1))
        term *= 1j * (angle / k)
    return turn, chord * dt, bend * 1j * dt * dt


@inner
def _places(model: NativeModel) -> tuple[int, int, int, int, int]:
    given = model.parameters[_PLACES:]
    return int(given[0]), int(given[1]), int(given[2]), int(given[3]), int(given[4])


@inner
def _put(row: Vector, model: NativeModel, position: complex, velocity: complex) -> None:
    px, py, vx, vy, _ = _places(model)
    row[px], row[py], row[vx], row[vy] = position.real, position.imag, velocity.real, velocity.imag


@inner
def _responses(rows: Matrix, model: NativeModel, velocity: complex, rate: float, dt: float) -> None:
    """Give what a change of vx, of vy and of the turn rate has become after dt."""
    turn, chord, bend = _arc(rate, dt)
    _put(rows[0], model, chord, turn)
    _put(rows[1], model, 1j * chord, 1j * turn)
    _put(rows[2], model, velocity * bend, velocity * turn * 1j * dt)
    rows[2, _places(model)[4]] = 1.0


@routine
def _turn(model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix) -> int:
    px, py, vx, vy, rate = _places(model)
    for row in range(len(points)):
        x = points[row]
        (turn, chord, _), velocity = _arc(x[rate], dt), complex(x[vx], x[vy])
        assign(out[row], x[: model.own])
        _put(out[row], model, complex(x[px], x[py]) + velocity * chord, velocity * turn)
    return 0


@routine
def _turn_jacobian(
    model: NativeModel, point: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    (_, _, vx, vy, rate), x, rows = _places(model), point[0], scratch((3, len(out)))
    _responses(rows, model, complex(x[vx], x[vy]), x[rate], dt)
    for i in range(model.own):
        out[i, i] = 1.0
        out[i, vx], out[i, vy], out[i, rate] = rows[0, i], rows[1, i], rows[2, i]
    return 0


@routine
def _turn_noise(
    model: NativeModel, point: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> int:
    """Integrate what each instant's noise becomes, by Gauss-Legendre on each radian of the arc."""
    (_, _, vx, vy, rate), x, rows = _places(model), point[0], scratch((3, len(out)))
    densities, turned = model.parameters, abs(x[rate]) * dt
    if not (densities[_ACCELERATION_NOISE] >= 0.0 and densities[_TURN_NOISE] >= 0.0):
        fill(flat(out), math.nan)
    panels = math.ceil(min(turned, 1e4)) if turned > 1.0 else 1
    for panel in range(panels):
        for k in range(len(_NODES)):
            then, span = (panel + (1 + _NODES[k]) / 2) * dt / panels, _WEIGHTS[k] * dt / panels / 2
            velocity = complex(x[vx], x[vy]) * _arc(x[rate], then)[0]
            _responses(rows, model, velocity, x[rate], dt - then)
            add_gram(out, span * densities[_ACCELERATION_NOISE], rows[:2], rows[:2])
            add_gram(out, span * densities[_TURN_NOISE], rows[2:], rows[2:])
    return 0
