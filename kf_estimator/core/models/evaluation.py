"""How compiled filters see a model, and how they evaluate and linearise it.

A model's function is a routine `(model, points, u, t, dt, out)` that maps each row of `points`
to a row of `out`. Noise that is an argument of the function follows the state in each row.
A function reports failure by writing NaN.
"""

from __future__ import annotations

import math

from kf_estimator.core.arrays import Indices
from kf_estimator.core.linalg import (
    add_congruence,
    add_product,
    assign,
    assign_matrix,
    fill,
)
from kf_estimator.core.native import (
    Matrix,
    Struct,
    Vector,
    as_row,
    call,
    flat,
    inner,
    kernel,
    routine,
    scratch,
)

# Columns of `NativeModel.links`; see `Link` in augmentation.py.
TARGET, SOURCE, ROW, COLUMN, GAIN, RATE, POWER, DIFFUSION = range(8)


class NativeModel(Struct):
    """A process or measurement model. Of the addresses, only `function` is never zero."""

    function: int
    jacobian: int
    hessian: int
    noise_function: int
    linearize: int  # by address, it is compiled once for all filters
    differentiate: int  # and this only for models that need it
    inner: int  # the model that `function` integrates or repeats, if it does
    callbacks: Indices  # a user's functions, by role

    parameters: Vector
    parameter_sources: Indices  # where in the state each parameter is, or -1 if it is known
    visible: int  # how many stored states the function takes; the others are augmentation
    own: int  # how many stored outputs it gives; the others come from links alone
    links: Matrix
    reads: Indices  # the coordinates that the result depends on

    state_layout: Indices
    output_layout: Indices
    bounds: Matrix  # of the states
    noise: Matrix
    noise_scales: Vector  # if given, they multiply a noise function's sigmas, and `noise` is added
    noise_floors: Vector
    diffusions: Vector  # in continuous time, the added states' noise per second
    noise_arguments: int  # zero if the noise is added to the result
    noise_per_second: int
    max_step: float
    period: float

    gates: Vector  # the largest NIS to accept, by degrees of freedom
    tail: float  # degrees of freedom of Student's t, or zero for a Gaussian


@inner
def _substeps(model: NativeModel, dt: float) -> int:
    return max(1, math.ceil(dt / model.max_step - 1e-9)) if model.max_step > 0.0 else 1


@inner
def _link_gain(link: Vector, dt: float) -> float:
    gain = link[GAIN] if link[RATE] == 0.0 else link[GAIN] * math.exp(-link[RATE] * dt)
    for _ in range(int(link[POWER])):
        gain *= dt
    return gain


@inner
def one_step(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> None:
    call(model.function, model, points, u, t, dt, out)
    for column in range(model.own, out.shape[1]):
        for row in range(len(out)):
            out[row, column] = 0.0
    links = model.links
    for k in range(len(links)):
        gain = _link_gain(links[k], dt)
        target, source = int(links[k, TARGET]), int(links[k, SOURCE])
        for row in range(len(out)):
            out[row, target] += gain * points[row, source]


@inner
def evaluate(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> None:
    """Map at most a few hundred points through the model."""
    count = _substeps(model, dt)
    one_step(model, points, u, t, dt / count, out)
    if count > 1:
        previous = scratch(out.shape)
        for k in range(1, count):
            assign_matrix(previous, out)
            one_step(model, previous, u, t + k * dt / count, dt / count, out)


@inner
def count_rotations(layout: Indices) -> int:
    count = 0
    for entry in layout:
        count += entry < 0
    return count


@inner
def _discretize(noise: Matrix, transition: Matrix, dt: float) -> None:
    """Turn noise per second into the noise of one step.

    With the transition taken as linear in time, Φ(s) = I + A s/dt, the integral of Φ Q Φᵀ is
    dt [(I + A/2) Q (I + A/2)ᵀ + A Q Aᵀ/12]: exact for a double integrator, and semi-definite.
    """
    size = len(noise)
    change, total, half = scratch((size, size)), scratch((size, size)), scratch((size, size))
    assign_matrix(change, transition)
    for i in range(size):
        change[i, i] -= 1.0
    add_congruence(total, change, noise, half)
    for i in range(size):
        for j in range(size):
            noise[i, j] = dt * (noise[i, j] + (half[i, j] + half[j, i]) / 2 + total[i, j] / 3)


@inner
def _linearize_step(
    model: NativeModel,
    state: Vector,
    covariance: Matrix,
    u: Vector,
    t: float,
    dt: float,
    value: Vector,
    jacobian: Matrix,
    noise: Matrix,
) -> None:
    arguments, links = model.noise_arguments, model.links
    point = scratch((1, len(state) + arguments))
    assign(point[0], state)
    one_step(model, point, u, t, dt, as_row(value))

    fill(flat(jacobian), 0.0)
    noise_jacobian = scratch((len(jacobian), arguments))
    if model.jacobian != 0:
        call(model.jacobian, model, point, u, t, dt, jacobian)
        for k in range(len(links)):
            jacobian[int(links[k, ROW]), int(links[k, COLUMN])] += _link_gain(links[k], dt)
    if model.jacobian == 0 or arguments > 0:
        given = point[0], covariance, u, t, dt, value
        call(model.differentiate, model, *given, jacobian, noise_jacobian)

    if arguments > 0:
        fill(flat(noise), 0.0)
        add_congruence(noise, noise_jacobian, model.noise, scratch(noise_jacobian.shape))
    else:
        own_noise(model, point, u, t, dt, noise)
        if model.noise_per_second:
            _discretize(noise, jacobian, dt)
    add_link_noise(model, dt, noise)


@inner
def own_noise(
    model: NativeModel, point: Matrix, u: Vector, t: float, dt: float, noise: Matrix
) -> None:
    assign_matrix(noise, model.noise)
    if model.noise_function != 0:
        call(model.noise_function, model, point, u, t, dt, noise)


@inner
def add_link_noise(model: NativeModel, dt: float, noise: Matrix) -> None:
    """Add the exact noise of the Gauss-Markov and random-walk states."""
    links = model.links
    for k in range(len(links)):
        if links[k, DIFFUSION] > 0.0:
            row, rate = int(links[k, ROW]), links[k, RATE]
            duration = -math.expm1(-2 * rate * dt) / (2 * rate) if rate > 0.0 else dt
            noise[row, row] += links[k, DIFFUSION] * duration


@inner
def chain(jacobian: Matrix, noise: Matrix, transition: Matrix, added: Matrix) -> None:
    """Extend a Jacobian and its noise over one more step, whose own noise is used up."""
    product = scratch(noise.shape)
    add_congruence(added, transition, noise, product)
    assign_matrix(noise, added)
    fill(flat(product), 0.0)
    add_product(product, 1.0, transition, jacobian)
    assign_matrix(jacobian, product)


@routine
def linearize(
    model: NativeModel,
    state: Vector,
    covariance: Matrix,
    u: Vector,
    t: float,
    dt: float,
    value: Vector,
    jacobian: Matrix,
    noise: Matrix,
) -> int:
    """Give the model's value and Jacobian at a state, and its noise as if added to the value.

    The covariance only scales the steps of numerical differentiation.
    """
    count = _substeps(model, dt)
    step = dt / count
    _linearize_step(model, state, covariance, u, t, step, value, jacobian, noise)
    if count > 1:
        shape = noise.shape
        start, transition, added = scratch(len(state)), scratch(shape), scratch(shape)
        for k in range(1, count):
            assign(start, value)
            _linearize_step(
                model, start, covariance, u, t + k * step, step, value, transition, added
            )
            chain(jacobian, noise, transition, added)
    return 0


@inner
def additive_noise(
    model: NativeModel, state: Vector, u: Vector, t: float, dt: float, size: int, noise: Matrix
) -> None:
    """Give the noise that is added to the model's value, for filters that need no Jacobian.

    `size` is the stored size of that value.
    """
    if model.noise_per_second or _substeps(model, dt) > 1:
        jacobian, no_scale = scratch(noise.shape), scratch(noise.shape)
        call(model.linearize, model, state, no_scale, u, t, dt, scratch(size), jacobian, noise)
        return
    if model.noise_arguments == 0:
        own_noise(model, as_row(state), u, t, dt, noise)
    add_link_noise(model, dt, noise)


@kernel
def evaluate_many(
    model: NativeModel, points: Matrix, u: Vector, t: float, dt: float, out: Matrix
) -> None:
    for start in range(0, len(points), 128):
        evaluate(model, points[start : start + 128], u, t, dt, out[start : start + 128])


@kernel
def linearize_at(
    model: NativeModel,
    state: Vector,
    covariance: Matrix,
    u: Vector,
    t: float,
    dt: float,
    value: Vector,
    jacobian: Matrix,
    noise: Matrix,
) -> None:
    call(model.linearize, model, state, covariance, u, t, dt, value, jacobian, noise)


@kernel
def additive_noise_at(
    model: NativeModel, state: Vector, u: Vector, t: float, dt: float, size: int, noise: Matrix
) -> None:
    additive_noise(model, state, u, t, dt, size, noise)
