"""A magnetometer's soft iron: the matrix that makes its readings lie on a sphere again."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from kf_estimator.core.arrays import Array
from kf_estimator.fusion.readings import MagneticReading
from kf_estimator.fusion.settings import Settings
from kf_estimator.offline.capture import Capture

_CELLS = 12  # across the readings' range; each counts once, however long the robot stayed
_FEWEST_CELLS = 12
_LARGEST_DOUBT = 0.01  # of the matrix's entries
_LARGEST_STRETCH, _LEAST_STRETCH = 2.0, 1.02
_FLAT, _LARGEST_SCATTER = 0.15, 0.05
_LEAST_SCATTER = 0.01  # no room's field is more even


def fit_soft_iron(
    captures: Sequence[Capture], settings: Settings
) -> Iterator[tuple[str, list[float] | None, str]]:
    """Yield each magnetometer, its new `soft_iron` if there is one, and what was found."""
    for name, sensor in settings.sensors.items():
        if sensor.type != "magnetometer":
            continue
        fields = [
            reading.field
            for capture in captures
            for stretch in capture.stretches
            for source, reading in stretch.readings
            if source == name and isinstance(reading, MagneticReading)
        ]
        old = np.reshape(sensor.soft_iron or np.eye(3), (3, 3))
        points = np.reshape(fields, (-1, 3)) @ old.T
        matrix, words = rounding_matrix(points[np.isfinite(points).all(axis=1)])
        digits = None if matrix is None else [float(f"{v:.4g}") for v in (matrix @ old).flat]
        yield name, digits, words


def rounding_matrix(points: Array) -> tuple[Array | None, str]:
    """Fit an ellipsoid or, for a robot that only turns on the level, an ellipse."""
    too_little = "its soft iron is left as it is, since the bag does not turn enough to show it"
    # Between two readings of a sensor that lies still, there is as much as between any two.
    if len(points) < _FEWEST_CELLS or points.std(axis=0).max() <= 2 * np.diff(points, axis=0).std():
        return None, too_little
    cells = np.floor(_CELLS * points / np.ptp(points, axis=0).max())
    _, owners, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    points = np.column_stack([np.bincount(owners.ravel(), axis) / counts for axis in points.T])
    centred = points - points.mean(axis=0)
    _, widths, axes = np.linalg.svd(centred, full_matrices=False)
    axes = axes[: 2 if widths[-1] < _FLAT * widths[0] else 3]
    found = (
        _quadric(centred @ axes.T / np.abs(centred).max()) if len(points) >= _FEWEST_CELLS else None
    )
    if found is None or found[2] > _LARGEST_DOUBT * max(1, found[1] / _LARGEST_SCATTER):
        return None, too_little
    values, vectors = np.linalg.eigh(found[0])
    stretch = float(np.sqrt(values[-1] / values[0]))
    if found[1] > _LARGEST_SCATTER or stretch > _LARGEST_STRETCH:
        return None, "its soft iron is left as it is, since its readings lie on no one ellipsoid"
    if stretch < _LEAST_STRETCH + 3 * found[2]:
        return None, f"it shows no soft iron: its readings are round to {stretch - 1:.1%}"
    scales, directions = np.sqrt(values) / np.exp(np.log(values).mean() / 2), vectors.T @ axes
    where = " on the level, which is all that the bag shows" * (len(axes) == 2)
    matrix = np.eye(3) + directions.T * (scales - 1) @ directions
    return matrix, f"soft iron stretches its readings by {stretch - 1:.0%}{where}"


def _quadric(points: Array) -> tuple[Array, float, float] | None:
    """Return A of (x − c)ᵀ A (x − c) = r², the scatter as a share of r, and the doubt of A.

    With the trace of A fixed, |x|² is linear in its other entries, in c and in r.
    """
    size = points.shape[1]
    units = [
        np.outer(a, b) + np.outer(b, a)
        for k, a in enumerate(np.eye(size))
        for b in np.eye(size)[:k]
    ]
    units += [np.diag(np.eye(size)[k] - np.eye(size)[k + 1]) for k in range(size - 1)]
    shapes = [np.einsum("ni,ij,nj->n", points, unit, points) for unit in units]
    design, squares = (
        np.column_stack([*shapes, points, np.ones(len(points))]),
        (points**2).sum(axis=1),
    )
    solution, _, rank, _ = np.linalg.lstsq(design, -squares, rcond=None)
    matrix = np.eye(size) + np.tensordot(solution[: len(units)], units, 1)
    if rank < design.shape[1] or np.linalg.eigvalsh(matrix)[0] <= 0:
        return None
    centre = -np.linalg.solve(matrix, solution[len(units) : -1]) / 2
    square = centre @ matrix @ centre - solution[-1]
    scatter = float(np.std(design @ solution + squares) / (2 * square))
    variances = np.linalg.inv(design.T @ design).diagonal()[: len(units)]
    return matrix, scatter, float(max(scatter, _LEAST_SCATTER) * square * np.sqrt(variances.max()))
