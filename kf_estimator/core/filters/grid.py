"""The grid (point-mass) filter: the Bayes recursion by numerical integration."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kf_estimator.core.arrays import Array
from kf_estimator.core.filters.base import DONE, NOT_FINITE
from kf_estimator.core.filters.weighted import WeightedPointFilter
from kf_estimator.core.linalg import square_root
from kf_estimator.core.models.base import ProcessModel
from kf_estimator.core.models.densities import Density

MAX_CELLS = 2_000_000

_DEFAULT_CELLS = {1: 500, 2: 120, 3: 40}
_SIGMAS = 5.5  # how far a Gaussian is followed
_NEGLIGIBLE_MASS = 1e-9
_DENSITY_SAMPLES = 20_000  # whose range bounds a distribution that is not Gaussian


class GridFilter(WeightedPointFilter):
    """Keeps the whole density of 1 to 3 states, on a grid that follows the probability mass.

    Args:
        mean, covariance: a Gaussian prior; or else
        prior: any scipy.stats distribution.
        cells: along each axis.
    """

    axes: list[Array]
    """The cells' centres along each state."""

    def __init__(
        self,
        process: ProcessModel,
        mean: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        *,
        prior: Any = None,
        cells: int | None = None,
        time: float = 0.0,
    ) -> None:
        super().__init__(process, time)
        states = self.space.dimension
        self._cells = _DEFAULT_CELLS.get(states, 40) if cells is None else cells
        if states > 3 or self._cells**states > MAX_CELLS or self._cells < 5:
            raise ValueError(
                f"a grid of {self._cells}^{states} cells is not workable: it serves 1 to 3 states,"
                f" with at least 5 cells an axis and {MAX_CELLS} in all. Use the particle filter"
            )
        if self.space.size != states or not process.is_additive:
            raise ValueError(
                "a grid cannot hold a rotation or noise that f takes: use the particle filter"
            )
        if prior is not None and mean is None and covariance is None:
            density = Density(prior, states)
            points = self._lay_out(*_bounds(density))
            self._set_points(points, np.exp(density.log_density(points)))
        elif prior is None and mean is not None and covariance is not None:
            self.reset(mean, covariance)
        else:
            raise ValueError("give either a mean and a covariance, or a prior")

    @property
    def density(self) -> Array:
        """The probability density at each cell, with one dimension for each of `axes`."""
        volume = np.prod([axis[1] - axis[0] for axis in self.axes])
        return np.asarray(self.weights.reshape([self._cells] * len(self.axes)) / volume)

    def _lay_out(self, low: Array, high: Array) -> Array:
        margin = np.maximum((high - low) / self._cells, 1e-9 * (1 + np.abs(low)))
        self.axes = list(np.linspace(low - margin, high + margin, self._cells).T)
        return _lattice(self.axes)

    def set_moments(self, mean: Array, covariance: Array) -> None:
        self._spread_out(mean[None], np.ones(1), covariance, None)

    def _predict(self, dt: float, u: Array) -> int:
        process = self.process
        matters = self.weights > _NEGLIGIBLE_MASS / len(self.weights)
        moved = process.evaluate(process.domain, self.points[matters], u, self.time, dt)
        noise = self._added_noise(u, dt)
        if not (np.isfinite(moved).all() and np.isfinite(noise).all()):
            return NOT_FINITE
        if len(self.space.layout):  # unwrap angles about the mode, so that the mass stays together
            mode = moved[self.weights[matters].argmax()]
            moved = mode + self.space.minus(moved, mode)
        self._spread_out(moved, self.weights[matters], noise, process.density)
        return DONE

    def _spread_out(
        self, points: Array, masses: Array, covariance: Array, density: Density | None
    ) -> None:
        """Put masses on a new grid, and convolve them with the noise."""
        from scipy.signal import convolve  # slow to import

        reach = _SIGMAS * np.sqrt(covariance.diagonal())
        if density is not None:
            reach += np.abs(_bounds(density)).max(axis=0)
        grid = self._lay_out(points.min(axis=0) - reach, points.max(axis=0) + reach)
        low, pitch = grid[0], np.array([axis[1] - axis[0] for axis in self.axes])
        mass = _deposit((points - low) / pitch, masses, [self._cells] * len(pitch))

        half = np.ceil(reach / pitch).astype(int) + 1
        kernels = [_gaussian_kernel(covariance, pitch, half)] if covariance.any() else []
        if density is not None:
            offsets = _lattice([np.arange(-h, h + 1) * p for h, p in zip(half, pitch, strict=True)])
            values = np.exp(density.log_density(offsets)).reshape(2 * half + 1)
            kernels += [values] if values.any() else []
        for kernel in kernels:
            mass = convolve(mass, kernel, "same", "direct" if len(pitch) == 1 else "fft")
        if len(pitch) > 1:
            mass[mass < 1e-14 * mass.max()] = 0.0  # the FFT's rounding
        self._set_points(grid, mass.ravel())


def _bounds(density: Density) -> tuple[Array, Array]:
    drawn = density.sample(_DENSITY_SAMPLES, np.random.default_rng(0))
    return drawn.min(axis=0), drawn.max(axis=0)


def _lattice(axes: list[Array]) -> Array:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _deposit(places: Array, masses: Array, shape: list[int]) -> Array:
    """Share each mass among the cells around its place, which keeps the mean."""
    below = np.clip(np.floor(places).astype(int), 0, np.array(shape) - 2)
    above = places - below
    total = np.zeros(int(np.prod(shape)))
    for corner in itertools.product((0, 1), repeat=len(shape)):
        shares = np.where(corner, above, 1 - above).prod(axis=1)
        cells = np.ravel_multi_index(tuple((below + corner).T), shape)
        total += np.bincount(cells, masses * np.maximum(shares, 0.0), len(total))
    return total.reshape(shape)


def _gaussian_kernel(covariance: Array, pitch: Array, half: Array) -> Array:
    """Deposit a quadrature of the noise; unlike its density, that exists if it is singular."""
    directions = square_root(covariance) / pitch
    directions = directions[directions.any(axis=1)]
    counts = [max(6, int(_SIGMAS * np.abs(row).max()) + 1) for row in directions]
    density = 2 if len(directions) < 3 else 1
    nodes = _lattice([np.linspace(-_SIGMAS, _SIGMAS, 2 * density * n + 1) for n in counts])
    squares = (nodes**2).sum(axis=1)
    nodes, squares = nodes[squares <= _SIGMAS**2], squares[squares <= _SIGMAS**2]
    return _deposit(nodes @ directions + half, np.exp(-squares / 2), list(2 * half + 1))
