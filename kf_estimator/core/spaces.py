"""Spaces: how to add a small vector to a point, and how to subtract two points."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

import kf_estimator.core.native as native
import kf_estimator.core.rotations as rot
from kf_estimator.core.arrays import Array, Indices, as_array, as_vector, require_finite
from kf_estimator.core.linalg import dot, fill
from kf_estimator.core.native import Matrix, flat, inner, kernel, scratch

# Kernels keep their temporaries on the stack, which this bounds to under 3 MB.
MAX_DIMENSION = 128
BLOCK = 256  # points that a kernel takes at once, so that they stay in the processor's cache

# A layout lists what is not a plain number: an angle at stored index i as i, a rotation as ~i.

STORED, COORDINATE, LOW, HIGH = range(4)  # the columns of a space's bounds
Bounds = Mapping[str, tuple[float | None, float | None]]


class Space:
    """A product of numbers, angles and rotations. Build one from the subclasses.

    A point is stored as `size` numbers. A difference, and so a covariance, has `dimension`
    coordinates, and those carry the `names`. The two differ by one for each rotation.
    """

    def __init__(self, names: Sequence[str], layout: Sequence[int] = ()) -> None:
        self.names = tuple(names)
        self.layout: Indices = np.array(layout, dtype=np.int64)
        self.bounds = np.zeros((0, 4))
        self.estimated: frozenset[str] = frozenset()
        """The states that stand for a parameter of that name, in any model that has one."""
        self.dimension = len(self.names)
        self.size = self.dimension + sum(entry < 0 for entry in layout)
        if not 0 < self.dimension <= MAX_DIMENSION:
            raise ValueError(f"a space has 1 to {MAX_DIMENSION} coordinates, not {self.dimension}")
        repeated = sorted({name for name in self.names if self.names.count(name) > 1})
        if repeated:
            raise ValueError(f"each coordinate needs a name of its own: {repeated} are repeated")
        end = 0
        for entry in self.layout.tolist():
            start = entry if entry >= 0 else ~entry
            if start < end or (end := start + (1 if entry >= 0 else 4)) > self.size:
                raise ValueError(f"{list(layout)} is no layout: use Vector, Angle and Rotation")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Space):
            return NotImplemented
        is_named_alike = (self.names, self.estimated) == (other.names, other.estimated)
        return is_named_alike and self.is_like(other)

    def __hash__(self) -> int:
        return hash(self.names)

    def is_like(self, other: Space) -> bool:
        """Say whether the same numbers mean the same in both, whatever their names."""
        pairs = (self.layout, other.layout), (self.bounds, other.bounds)
        return self.size == other.size and all(a.tobytes() == b.tobytes() for a, b in pairs)

    def bounded(self, bounds: Bounds) -> Space:
        """Return the same space with a (low, high) for some plain numbers; None is no limit."""
        rows = {int(row[STORED]): row for row in self.bounds.tolist()}
        for name, pair in bounds.items():
            stored, is_pair = self.stored_index(name), np.array(pair, object).shape == (2,)
            low = -math.inf if not is_pair or pair[0] is None else float(pair[0])
            high = math.inf if not is_pair or pair[1] is None else float(pair[1])
            if not (is_pair and low < high):
                raise ValueError(f"the bounds of {name} must be (low, high), not {pair}")
            if any(e == stored or (e < 0 and 0 <= stored - ~e < 4) for e in self.layout):
                raise ValueError(f"{name} wraps, so it has no bounds: make it a plain number")
            rows[stored] = [stored, self.index(name), low, high]
        changed = copy.copy(self)
        changed.bounds = np.array(sorted(rows.values()), float).reshape(-1, 4)
        return changed

    def __repr__(self) -> str:
        return f"{type(self).__name__}{self.names}"

    def index(self, name: str) -> int:
        """Return a coordinate's place in a difference or a covariance."""
        if name not in self.names:
            raise ValueError(f"there is no coordinate {name!r}; there are {', '.join(self.names)}")
        return self.names.index(name)

    def stored_index(self, name: str) -> int:
        """Return a coordinate's place in a point."""
        index = self.index(name)
        for entry in self.layout:
            index += entry < 0 and ~entry + 2 < index
        return int(index)

    def origin(self) -> Array:
        """Return the point of zeros and of no rotation."""
        point = np.zeros(self.size)
        point[~self.layout[self.layout < 0] + 3] = 1.0
        return point

    def point(self, value: ArrayLike, name: str) -> Array:
        """Check that a value is a point of this space."""
        point = require_finite(as_vector(value, name, self.size), name)
        for start in ~self.layout[self.layout < 0]:
            if abs(np.linalg.norm(point[start : start + 4]) - 1) > 1e-3:
                raise ValueError(f"{name}[{start}:{start + 4}] must be a unit quaternion (xyzw)")
        for stored, coordinate, low, high in self.bounds.tolist():
            if not low <= (found := point[int(stored)]) <= high:
                state = self.names[int(coordinate)]
                raise ValueError(f"{name} has {state} = {found:g}, outside [{low:g}, {high:g}]")
        return point

    def plus(self, point: ArrayLike, step: ArrayLike) -> Array:
        """Return point ⊕ step. Either may be a stack of rows."""
        points, steps, shape = _paired(point, self.size, step, self.dimension)
        result = np.empty(points.shape)
        _plus_rows(result, self.layout, points, steps)
        return result.reshape(*shape, self.size)

    def minus(self, point: ArrayLike, reference: ArrayLike) -> Array:
        """Return the step from the reference to the point. Either may be a stack of rows."""
        points, references, shape = _paired(point, self.size, reference, self.size)
        result = np.empty((len(points), self.dimension))
        _minus_rows(result, self.layout, points, references)
        return result.reshape(*shape, self.dimension)

    def moments(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """Return the mean and covariance of points whose weights sum to one."""
        points, weights = (np.ascontiguousarray(each, float) for each in (points, weights))
        if weights.ndim != 1 or points.shape != (len(weights), self.size):
            raise ValueError(f"give a row of {self.size} for each weight, not {points.shape}")
        mean = points[weights.argmax()].copy()
        covariance = np.empty((self.dimension, self.dimension))
        # On a curved space the first pass only finds where to take the differences from.
        for _ in range(3 if len(self.layout) else 1):
            _moments(mean, covariance, self.layout, points, weights)
        return mean, covariance


class Vector(Space):
    """Plain numbers: `Vector("x", "y")`, or `Vector(2)` for x0 and x1."""

    def __init__(self, *names: str | int) -> None:
        if len(names) == 1 and isinstance(names[0], int):
            names = tuple(f"x{index}" for index in range(names[0]))
        super().__init__([str(name) for name in names])


class Angle(Space):
    """Angles in radians, which wrap at ±π."""

    def __init__(self, *names: str) -> None:
        super().__init__(names, range(len(names)))


class Rotation(Space):
    """A rotation, stored as a quaternion x, y, z, w. A step turns it about the fixed axes."""

    def __init__(self, x: str = "roll", y: str = "pitch", z: str = "yaw") -> None:
        super().__init__((x, y, z), [~0])


class Product(Space):
    """Several spaces side by side."""

    def __init__(self, *spaces: Space) -> None:
        layout: list[int] = []
        bounds, start, first = [np.zeros((0, 4))], 0, 0
        for space in spaces:
            layout += [entry + start if entry >= 0 else entry - start for entry in space.layout]
            bounds.append(space.bounds + np.array([start, first, 0, 0]))
            start, first = start + space.size, first + space.dimension
        super().__init__([name for space in spaces for name in space.names], layout)
        self.bounds = np.vstack(bounds)
        self.estimated = frozenset(name for space in spaces for name in space.estimated)


def _paired(
    first: ArrayLike, first_width: int, second: ArrayLike, second_width: int
) -> tuple[Array, Array, tuple[int, ...]]:
    a, b = np.atleast_1d(as_array(first, "the point"), as_array(second, "the second argument"))
    if (a.shape[-1], b.shape[-1]) != (first_width, second_width):
        raise ValueError(
            f"expected rows of {first_width} and {second_width}, not shapes {a.shape} and {b.shape}"
        )
    shape = np.broadcast_shapes(a.shape[:-1], b.shape[:-1])
    a, b = (np.broadcast_to(x, (*shape, x.shape[-1])).reshape(-1, x.shape[-1]) for x in (a, b))
    return a.copy(), b.copy(), shape


@inner
def plus(result: native.Vector, layout: Indices, point: native.Vector, step: native.Vector) -> None:
    """result = point ⊕ step, over the length of the step. The result may be the point."""
    done = skipped = 0
    for entry in layout:
        start = entry if entry >= 0 else ~entry
        for i in range(done, start):
            result[i] = point[i] + step[i - skipped]
        if entry >= 0:
            result[start] = rot.wrap(point[start] + step[start - skipped])
            done = start + 1
        else:
            turn = rot.exp(rot.triple_at(step, start - skipped))
            turned = rot.compose(turn, rot.quaternion_at(point, start))
            rot.store(result, start, rot.normalized(turned))
            done, skipped = start + 4, skipped + 1
    for i in range(done, len(step) + skipped):
        result[i] = point[i] + step[i - skipped]


@inner
def minus(
    result: native.Vector, layout: Indices, point: native.Vector, reference: native.Vector
) -> None:
    """result = point ⊖ reference, over the length of the result."""
    done = skipped = 0
    for entry in layout:
        start = entry if entry >= 0 else ~entry
        for i in range(done, start):
            result[i - skipped] = point[i] - reference[i]
        if entry >= 0:
            result[start - skipped] = rot.wrap(point[start] - reference[start])
            done = start + 1
        else:
            back = rot.inverse(rot.quaternion_at(reference, start))
            turn = rot.log(rot.compose(rot.quaternion_at(point, start), back))
            rot.store(result, start - skipped, turn)
            done, skipped = start + 4, skipped + 1
    for i in range(done, len(result) + skipped):
        result[i - skipped] = point[i] - reference[i]


@inner
def stored_place(layout: Indices, coordinate: int) -> int:
    for entry in layout:
        coordinate += entry < 0 and ~entry + 2 < coordinate
    return coordinate


@inner
def clip(point: native.Vector, bounds: Matrix) -> None:
    for k in range(len(bounds)):
        i = int(bounds[k, STORED])
        if point[i] < bounds[k, LOW] or point[i] > bounds[k, HIGH]:
            point[i] = bounds[k, LOW] if point[i] < bounds[k, LOW] else bounds[k, HIGH]


@kernel
def _plus_rows(result: Matrix, layout: Indices, points: Matrix, steps: Matrix) -> None:
    for row in range(len(points)):
        plus(result[row], layout, points[row], steps[row])


@kernel
def _minus_rows(result: Matrix, layout: Indices, points: Matrix, references: Matrix) -> None:
    for row in range(len(points)):
        minus(result[row], layout, points[row], references[row])


@inner
def plus_each(results: Matrix, layout: Indices, point: native.Vector, steps: Matrix) -> None:
    if len(layout):
        for row in range(len(steps)):
            plus(results[row], layout, point, steps[row])
        return
    for row in range(len(steps)):
        for i in range(steps.shape[1]):
            results[row, i] = point[i] + steps[row, i]


@inner
def minus_each(columns: Matrix, layout: Indices, points: Matrix, reference: native.Vector) -> None:
    """Give each point's step from the reference as a column, so that loops run along the points."""
    if len(layout) == 0:
        for i in range(len(columns)):
            for row in range(len(points)):
                columns[i, row] = points[row, i] - reference[i]
        return
    step = scratch(len(columns))
    for row in range(len(points)):
        minus(step, layout, points[row], reference)
        for i in range(len(step)):
            columns[i, row] = step[i]


@kernel
def _moments(
    mean: native.Vector, covariance: Matrix, layout: Indices, points: Matrix, weights: native.Vector
) -> None:
    """Take moments about `mean`, then move it and the covariance to the points' own mean."""
    size = len(covariance)
    offset, steps, weighted = scratch(size), scratch((size, BLOCK)), scratch(BLOCK)
    fill(flat(covariance), 0.0)
    for start in range(0, len(points), BLOCK):
        shares = weights[start : start + BLOCK]
        minus_each(steps, layout, points[start : start + BLOCK], mean)
        for i in range(size):
            for k in range(len(shares)):
                weighted[k] = shares[k] * steps[i, k]
            offset[i] += dot(shares, steps[i])
            for j in range(i + 1):
                covariance[i, j] += dot(weighted[: len(shares)], steps[j])
    for i in range(size):
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = covariance[i, j] - offset[i] * offset[j]
    plus(mean, layout, mean, offset)
