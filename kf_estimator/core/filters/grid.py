"""The grid (point-mass) filter: the Bayes recursion by numerical integration."""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kf_estimator.core.arrays import Array
from kf_estimator.core.assignment import given_out
from kf_estimator.core.filters.base import DONE, NOT_FINITE, atomic
from kf_estimator.core.filters.weighted import Evidence, WeightedPointFilter
from kf_estimator.core.linalg import square_root
from kf_estimator.core.models.densities import Density, Distribution
from kf_estimator.core.models.process import ProcessModel

MAX_CELLS = 2_000_000

_DEFAULT_CELLS = {1: 500, 2: 120, 3: 40}
_SIGMAS = 5.5  # how far a Gaussian is followed
_NEGLIGIBLE_MASS = 1e-9
_DENSITY_SAMPLES = 20_000  # whose range bounds a distribution that is not Gaussian
_UNIFORM_SIGMA = 4.0  # an angle this uncertain may be anything, to within a thousandth

# How far a log-likelihood falls, two cells from its peak, if its sigma is 2 cells, and 0.4.
_RESOLVED, _TOO_SHARP = 0.5, 12.0
_MOST_ZOOMS = 100


class GridFilter(WeightedPointFilter):
    """Keeps the whole density of 1 to 3 states, on a grid that follows the probability mass.

    Where a measurement is sharper than a cell, the grid closes in. If it cannot, as along a
    slanting ridge, it warns and takes the measurement as less sharp.

    Args:
        mean, covariance: a Gaussian prior, (n,) and (n, n); or else
        prior: any scipy.stats distribution.
        cells: along each axis.
        time: of the prior, in seconds.
    """

    def __init__(
        self,
        process: ProcessModel,
        mean: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        *,
        prior: Distribution | None = None,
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
        if prior is not None and mean is None and covariance is None:
            density = Density(prior, states)
            points = self._lay_out(*_bounds(density))
            self._settle(points, np.exp(density.log_density(points)), is_prior=True)
        elif prior is None and mean is not None and covariance is not None:
            self.reset(mean, covariance)
        else:
            raise ValueError("give either a mean and a covariance, or a prior")

    def _require_servable(self, process: ProcessModel) -> None:
        if process.space.size != process.space.dimension or not process.is_additive:
            raise ValueError(
                "a grid cannot hold a rotation or noise that f takes: use the particle filter"
            )

    @property
    def axes(self) -> list[Array]:
        """The cells' centres along each state, (cells,) each."""
        return [axis.copy() for axis in self._axes]

    @property
    def points(self) -> Array:
        """A copy of every cell's centre, (N, n)."""
        return given_out(self._points.copy())

    @property
    def density(self) -> Array:
        """The probability density at each cell, with one dimension for each of `axes`."""
        return given_out(self._shaped(self._weights) / self._pitch.prod())

    @property
    def _pitch(self) -> Array:
        return np.array([axis[1] - axis[0] for axis in self._axes])

    def _shaped(self, values: Array) -> Array:
        return values.reshape([self._cells] * len(self._axes))

    def _lay_out(self, low: Array, high: Array) -> Array:
        margin = np.maximum((high - low) / self._cells, 1e-12 * np.abs(low))
        margin[high == low] = 1e-9 * (1 + np.abs(low[high == low]))
        return self._lay_out_exactly(low - margin, high + margin)

    def _lay_out_exactly(self, first: Array, last: Array) -> Array:
        self._axes = list(np.linspace(first, last, self._cells).T)
        return _lattice(self._axes)

    def set_moments(self, mean: Array, covariance: Array) -> None:
        self._spread_out(mean[None], np.ones(1), covariance, None, is_prior=True)

    def _move_to(self, mean: Array) -> None:
        shift = self.space.minus(mean, self.moments()[0])
        self._axes = [axis + step for axis, step in zip(self._axes, shift, strict=True)]
        self._settle(self._points + shift, self._weights, is_prior=False)

    @atomic
    def _predict(self, dt: float, u: Array) -> int:
        process, noise = self.process, self._added_noise(u, dt)
        matters = self._weights > _NEGLIGIBLE_MASS / len(self._weights)
        if process.density is None and (is_bare := noise.diagonal() < self._pitch**2 / 4).any():
            # On the finer grid that follows, noise this small would leave gaps between the cells.
            first, last, shares = self._extent(matters)
            if (is_bare & (shares < 0.5) & (shares > 6 / self._cells)).any():
                self._regrid(first, last, np.zeros((1, len(first))))
                matters = self._weights > _NEGLIGIBLE_MASS / len(self._weights)
        moved = process.evaluate(process.domain, self._points[matters], u, self.time, dt)
        if not (np.isfinite(moved).all() and np.isfinite(noise).all()):
            return NOT_FINITE
        if len(self.space.layout):  # unwrap angles about the mode, so that the mass stays together
            mode = moved[self._weights[matters].argmax()]
            moved = mode + self.space.minus(moved, mode)
        for place, _, low, high in self.space.bounds:
            moved[:, int(place)] = moved[:, int(place)].clip(low, high)
        self._spread_out(moved, self._weights[matters], noise, process.density, is_prior=False)
        return DONE

    def _resolve(self, evidence: Evidence, log_likelihoods: Array, sharpness: float) -> float:
        log_density, fall = 0.0, self._fall(log_likelihoods)
        for _ in range(_MOST_ZOOMS):
            if fall <= _RESOLVED:
                break
            # Blurred to the cells' width, the likelihood shows all places where it may peak unseen.
            blurred = self._log_weights + _blurred(log_likelihoods, fall)
            first, last, shares = self._extent(blurred > blurred.max() - _SIGMAS**2 / 2)
            if shares.prod() > 0.7:
                break
            log_density += self._regrid(first, last, np.zeros((1, len(first))))
            log_likelihoods = self._weigh(self._points, evidence)[1]
            fall = self._fall(log_likelihoods)
        if fall <= _TOO_SHARP:
            return log_density + self._absorb(log_likelihoods)
        self._warn(
            "the grid is too coarse for this posterior, so the measurement is taken as less"
            " precise than it is. Narrow the prior, use more cells, or use another filter."
        )
        return log_density + self._absorb(_blurred(log_likelihoods, fall))

    def _extent(self, chosen: NDArray[np.bool_]) -> tuple[Array, Array, Array]:
        """Return the corners around some cells, and what share of each axis lies between them."""
        kept, pitch, (low, high) = self._points[chosen], self._pitch, self._points[[0, -1]]
        first, last = (
            np.maximum(kept.min(axis=0) - pitch, low),
            np.minimum(kept.max(axis=0) + pitch, high),
        )
        return first, last, (last - first) / (high - low)

    def _fall(self, log_likelihoods: Array) -> float:
        """Return how far the log-likelihood falls on both sides of the posterior's peak."""
        posterior, values = self._log_weights + log_likelihoods, self._shaped(log_likelihoods)
        peak, fall = np.unravel_index(posterior.argmax(), values.shape), 0.0
        for axis, place in enumerate(peak):
            line = np.moveaxis(values, axis, -1)[peak[:axis] + peak[axis + 1 :]]
            if 2 <= place < self._cells - 2 and line[place] > -math.inf:
                sides = line[place] - line[[place - 2, place + 2]]
                # With only one side at zero, it is the edge of a density that ends.
                fall = max(fall, sides.min() if sides.max() == math.inf else sides.mean())
        return float(fall)

    def _regrid(self, first: Array, last: Array, shifts: Array) -> float:
        """Read the density, summed over shifts, onto another grid; return the log of its mass."""
        from scipy.ndimage import map_coordinates  # slow to import

        old, corner, pitch = self._shaped(self._weights), self._points[0], self._pitch
        points = self._lay_out_exactly(first, last)
        places = ((points + shift - corner) / pitch for shift in shifts)
        masses = sum(map_coordinates(old, each.T, order=1) for each in places)
        masses = masses * np.prod(self._pitch / pitch)
        self._settle(points, masses, is_prior=False)
        return math.log(masses.sum())

    def _settle(self, points: Array, masses: Array, *, is_prior: bool) -> None:
        """Take masses on the grid. Beyond a bound a prior has none, and a step stops at it."""
        for place, _, low, high in self.space.bounds:
            axis = self._axes[int(place)]
            layers = np.moveaxis(self._shaped(masses := masses.copy()), int(place), 0)
            inside = np.flatnonzero((axis >= low) & (axis <= high))
            if not len(inside):
                raise ValueError(f"all of the density is beyond the bounds [{low:g}, {high:g}]")
            for edge, beyond in ((inside[0], axis < low), (inside[-1], axis > high)):
                layers[edge] += 0.0 if is_prior else layers[beyond].sum(axis=0)
                layers[beyond] = 0.0
        self._set_points(points, masses)

    def _wrap_angles(self) -> None:
        """Lay all turns of an angle onto one, so that no cells are spent on repeats."""
        for axis in self.space.layout.tolist():
            first, last = self._points[0].copy(), self._points[-1].copy()
            if (turns := math.ceil((last[axis] - first[axis]) / math.tau)) > 1:
                centre, half = self._points[self._weights.argmax(), axis], math.pi / self._cells
                first[axis], last[axis] = centre - math.pi + half, centre + math.pi - half
                shifts = np.outer(math.tau * np.arange(-turns, turns + 1), np.eye(len(first))[axis])
                self._regrid(first, last, shifts)

    def _spread_out(
        self,
        points: Array,
        masses: Array,
        covariance: Array,
        density: Density | None,
        *,
        is_prior: bool,
    ) -> None:
        """Put masses on a new grid, and convolve them with the noise."""
        from scipy.signal import convolve  # slow to import

        for axis in self.space.layout.tolist():
            if covariance[axis, axis] > _UNIFORM_SIGMA**2:
                covariance = covariance.copy()
                covariance[axis] = covariance[:, axis] = 0.0
                covariance[axis, axis] = _UNIFORM_SIGMA**2
        reach = _SIGMAS * np.sqrt(covariance.diagonal())
        if density is not None:
            reach += np.abs(_bounds(density)).max(axis=0)
        grid = self._lay_out(points.min(axis=0) - reach, points.max(axis=0) + reach)
        low, pitch = grid[0], self._pitch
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
        self._settle(grid, mass.ravel(), is_prior=is_prior)
        self._wrap_angles()


def _blurred(log_likelihoods: Array, fall: float) -> Array:
    """Widen a peak to a sigma of one cell. One of a density that ends has no width to scale."""
    if fall == math.inf:
        return log_likelihoods
    peak = log_likelihoods.max()
    return np.asarray((log_likelihoods - peak) * min(1.0, 2.0 / fall))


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
