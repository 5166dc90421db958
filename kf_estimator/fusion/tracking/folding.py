"""Folding all of a track's steps since an output into one, for a smoother to go back over."""

from __future__ import annotations

import numpy as np

from kf_estimator.core.arrays import Array, Indices
from kf_estimator.core.filters.method import store_covariance
from kf_estimator.core.filters.smoothing import chain_gain, correct
from kf_estimator.core.linalg import assign, assign_matrix
from kf_estimator.core.native import Matrix, Struct, Vector, call, kernel, routine, scratch
from kf_estimator.core.spaces import Space
from kf_estimator.fusion.tracking.state import NativeTrack, Now
from kf_estimator.fusion.tracking.steps import BEFORE, MOMENTS


class _Folded(Struct):
    layout: Indices
    mean: Vector
    covariance: Matrix
    gain: Matrix
    prior_mean: Vector  # after the last step, before the updates since
    prior_covariance: Matrix
    cross: Matrix


@kernel
def _before(fold: _Folded, mean: Vector, covariance: Matrix) -> None:
    """Carry back what the updates since the last step have changed."""
    prior = fold.prior_mean, fold.prior_covariance
    correct(fold.layout, fold.mean, fold.covariance, fold.gain, *prior, mean, covariance)
    assign_matrix(fold.cross, covariance)


@kernel
def _after(fold: _Folded, mean: Vector, covariance: Matrix) -> None:
    assign(fold.prior_mean, mean)
    assign_matrix(fold.prior_covariance, covariance)
    chain_gain(fold.gain, covariance, fold.cross)


@routine
def _hear(track: NativeTrack, moment: int) -> int:
    covariance = scratch(track.spread.shape)
    if Now(track.now).is_hosted:
        call(track.host, MOMENTS, 0, 0.0)
        assign_matrix(covariance, track.spread)
    else:
        store_covariance(track.method, covariance, track.spread)
    if moment == BEFORE:
        _before(_Folded(track.journal_state), track.mean, covariance)
    else:
        _after(_Folded(track.journal_state), track.mean, covariance)
    return 0


class Fold:
    """The state at the last output, smoothed by all since; a track's `Journal`."""

    def __init__(self, space: Space) -> None:
        vectors = {name: np.zeros(space.size) for name in ("mean", "prior_mean")}
        names = "covariance", "gain", "prior_covariance", "cross"
        matrices = {name: np.zeros((space.dimension,) * 2) for name in names}
        self.folded = _Folded(layout=space.layout, **vectors, **matrices)
        self.routine, self.state, self.cross = _hear.address, self.folded.address, self.folded.cross

    def begin(self, mean: Array, covariance: Array) -> None:
        folded = self.folded
        folded.mean[:] = folded.prior_mean[:] = mean
        folded.covariance[:] = folded.prior_covariance[:] = covariance
        folded.gain[:] = np.eye(len(covariance))

    def before(self, mean: Array, covariance: Array) -> None:
        _before(self.folded, mean, covariance)

    def after(self, mean: Array, covariance: Array) -> None:
        _after(self.folded, mean, covariance)
