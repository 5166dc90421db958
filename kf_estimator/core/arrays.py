"""Array types, and the checks that turn what a user gives into them."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]

EMPTY: Array = np.zeros(0)
NO_MATRIX: Array = np.zeros((0, 0))

_ROUNDING = 1e-9


def as_array(value: object, name: str) -> Array:
    """Return a contiguous float copy; masked entries become NaN."""
    try:
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(float), np.nan)
        array = np.array(value, order="C")
        if array.dtype.kind == "c":
            raise ValueError("these are complex")
        return array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be made of numbers: {error}") from None


def as_vector(value: ArrayLike, name: str, size: int | None = None) -> Array:
    """Return a vector. A number, a row and a column all count as one."""
    array = as_array(value, name)
    if array.size != max(array.shape, default=1) or size not in (None, array.size):
        wanted = "a vector" if size is None else f"a vector of {size}"
        raise ValueError(f"{name} must be {wanted}, but has shape {array.shape}")
    return array.reshape(-1)


def require_finite(array: Array, name: str) -> Array:
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return array


def as_covariance(value: ArrayLike, name: str, size: int | None = None) -> Array:
    """Return a covariance from a matrix, its diagonal, or one variance for all components."""
    array = require_finite(as_array(value, name), name)
    if array.ndim == 0:
        array = np.full(size or 1, array)
    matrix = np.diag(array) if array.ndim == 1 else array
    size = len(matrix) if size is None else size
    if matrix.shape != (size, size):
        raise ValueError(
            f"{name} must be {size}x{size} or a diagonal of {size}, but has shape {array.shape}"
        )
    fault = covariance_fault(matrix)
    if fault:
        raise ValueError(f"{name} {fault}")
    return (matrix + matrix.T) / 2


def covariance_fault(matrix: Array) -> str | None:
    """Say why a finite square matrix is no covariance, or return None."""
    variances = matrix.diagonal()
    if (variances < 0).any():
        index = int(variances.argmin())
        return f"is not positive semi-definite: variance {index} is {variances[index]:g}"
    if np.count_nonzero(matrix) == np.count_nonzero(variances):
        return None
    # Judged as correlations, so that states of very different scale count alike.
    sigmas = np.sqrt(np.where(variances > 0, variances, _ROUNDING * (variances.max() or 1.0)))
    correlation = matrix / np.outer(sigmas, sigmas)
    skew = np.abs(correlation - correlation.T)
    if skew.max() > 1e3 * _ROUNDING:
        row, column = np.unravel_index(skew.argmax(), skew.shape)
        return (
            f"is not symmetric: [{row}, {column}] is {matrix[row, column]:g}"
            f" and [{column}, {row}] is {matrix[column, row]:g}"
        )
    if np.linalg.eigvalsh(correlation)[0] < -_ROUNDING:
        return "is not positive semi-definite: its correlations contradict each other"
    return None
