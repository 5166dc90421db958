"""Dense linear algebra for small matrices, where plain loops that skip zeros beat BLAS.

Factors are upper triangular, P = UᵀU. A direction without variance is a row of zeros, and the
solvers pass over it. So singular covariances and missing components need no special case.
"""

from __future__ import annotations

import math

import numpy as np

from kf_estimator.core.arrays import Array
from kf_estimator.core.native import Matrix, Vector, direct, flat, inlined, inner, kernel, scratch
from kf_estimator.core.native.simd import add_up_to_2, add_up_to_4, add_up_to_8, add_up_to_16

# A pivot this small beside its diagonal entry is rounding; one this negative is not.
_ROUNDING = 4e-15
_INDEFINITE = -1e-6


@inlined
def assign(target: Vector, source: Vector) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inlined
def assign_matrix(target: Matrix, source: Matrix) -> None:
    assign(flat(target), flat(source))


@inlined
def fill(target: Vector, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@inner
def all_finite(values: Vector) -> bool:
    count = 0
    for i in range(len(values)):
        count += abs(values[i]) < math.inf
    return count == len(values)


@inlined
def dot(left: Vector, right: Vector) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@inlined
def add_scaled(target: Vector, scale: float, source: Vector) -> None:
    for i in range(len(source)):
        target[i] += scale * source[i]


@inner
def transpose(target: Matrix, source: Matrix) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[j, i] = source[i, j]


@inner
def symmetrize(matrix: Matrix) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = 0.5 * (matrix[i, j] + matrix[j, i])


@inner
def _accumulate(
    target: Matrix,
    scale: float,
    left: Matrix,
    offset: int,
    row_stride: int,
    stride: int,
    right: Matrix,
    first_column: int,
) -> None:
    """target += scale · L · right, from the first column on.

    L[i, k] is at offset + i · row_stride + k · stride.
    """
    rows, columns = target.shape
    for column in range(first_column, columns, 16):
        count = min(columns - column, 16)
        for i in range(rows):
            place, first = i * columns + column, offset + i * row_stride
            if count > 8:
                add_up_to_16(target, place, scale, left, first, stride, right, column, count)
            elif count > 4:
                add_up_to_8(target, place, scale, left, first, stride, right, column, count)
            elif count > 2:
                add_up_to_4(target, place, scale, left, first, stride, right, column, count)
            else:
                add_up_to_2(target, place, scale, left, first, stride, right, column, count)


@inlined
def add_product(target: Matrix, scale: float, left: Matrix, right: Matrix) -> None:
    """target += scale · left · right; fastest with the sparser matrix on the left."""
    _accumulate(target, scale, left, 0, left.shape[1], 1, right, 0)


@inlined
def add_gram(target: Matrix, scale: float, left: Matrix, right: Matrix) -> None:
    """target += scale · leftᵀ · right."""
    _accumulate(target, scale, left, 0, 1, left.shape[1], right, 0)


@inner
def add_congruence(target: Matrix, outer: Matrix, middle: Matrix, half: Matrix) -> None:
    """target += outer · middle · outerᵀ, leaving outer · middle in `half`."""
    fill(flat(half), 0.0)
    add_product(half, 1.0, outer, middle)
    transposed = scratch((half.shape[1], half.shape[0]))
    transpose(transposed, half)
    add_product(target, 1.0, outer, transposed)


@inner
def cholesky(factor: Matrix, matrix: Matrix) -> bool:
    """Factor a semi-definite matrix. Return False if it is indefinite beyond rounding."""
    size = len(matrix)
    sound = True
    assign_matrix(factor, matrix)
    for i in range(size):
        row = factor[i]
        if i > 0:
            _accumulate(factor[i : i + 1], -1.0, factor, i, 0, size, factor[:i], i)
        pivot = row[i]
        scale = 1.0 / math.sqrt(pivot) if not pivot <= _ROUNDING * abs(matrix[i, i]) else 0.0
        sound = sound and not pivot < _INDEFINITE * abs(matrix[i, i])
        for j in range(size):
            row[j] = row[j] * scale if j >= i and scale != 0.0 else 0.0
    return sound


@inner
def whiten(vector: Vector, factor: Matrix) -> None:
    """vector = U⁻ᵀ vector, where U is the factor's leading block."""
    for i in range(len(vector)):
        if factor[i, i] == 0.0:
            vector[i] = 0.0
            continue
        value = vector[i]
        for k in range(i):
            value -= factor[k, i] * vector[k]
        vector[i] = value / factor[i, i]


@inner
def solve(rows: Matrix, factor: Matrix) -> None:
    """rows = (UᵀU)⁻¹ rows."""
    for i in range(len(factor)):
        if i > 0:
            _accumulate(rows[i : i + 1], -1.0, factor, i, 0, len(factor), rows[:i], 0)
        _divide(rows[i], factor[i, i])
    substitute_back(rows, factor)


@inner
def substitute_back(rows: Matrix, factor: Matrix) -> None:
    """rows = U⁻¹ rows, where U is the factor's leading block."""
    for i in range(len(rows) - 1, -1, -1):
        if i + 1 < len(rows):
            first = i * len(factor) + i + 1
            _accumulate(rows[i : i + 1], -1.0, factor, first, 0, 1, rows[i + 1 :], 0)
        _divide(rows[i], factor[i, i])


@inlined
def _divide(row: Vector, pivot: float) -> None:
    scale = 1.0 / pivot if pivot != 0.0 else 0.0
    for j in range(len(row)):
        row[j] *= scale


@kernel
def _cholesky(factor: Matrix, matrix: Matrix) -> bool:
    return cholesky(factor, matrix)


def square_root(covariance: Array) -> Array:
    """Return the upper factor of a semi-definite matrix."""
    factor = np.empty(covariance.shape)
    _cholesky(factor, np.ascontiguousarray(covariance))
    return factor


@inner
def is_covariance(matrix: Matrix, size: int) -> bool:
    """Judge a leading block. What fails here, `covariance_fault` judges again and explains."""
    block, is_diagonal = scratch((size, size)), True
    for i in range(size):
        if not 0.0 <= matrix[i, i] < math.inf:
            return False
        for j in range(size):
            block[i, j] = entry = matrix[i, j]
            if entry != 0.0 and i != j:
                bound, is_diagonal = math.sqrt(matrix[i, i] * matrix[j, j]), False
                if not (
                    abs(entry) <= 1.000001 * bound and abs(entry - matrix[j, i]) <= 1e-6 * bound
                ):
                    return False
    for i in range(size):  # so that a zero pivot cannot hide a contradiction
        block[i, i] *= 1.00001
    return is_diagonal or cholesky(scratch((size, size)), block)


@kernel
def _is_covariance(matrix: Matrix) -> bool:
    return is_covariance(matrix, len(matrix))


def passes_as_covariance(matrix: Array) -> bool:
    """A quick test of a square, contiguous matrix of floats."""
    return direct(_is_covariance)(matrix)
