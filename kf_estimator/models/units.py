"""A twist that is kept in a sensor's units: times its scales, and turned by its slip."""

from __future__ import annotations

import kf_estimator.core.rotations as rot
from kf_estimator.core.native import Vector, inner
from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.models.layouts import NO_STATE, Build

Units = tuple[Triple, Triple, Quaternion]
"""What undoes the scales of the velocity and of the rates, and the slip."""


@inner
def picked(x: Vector, places: tuple[int, int, int], default: float) -> Triple:
    a, b, c = places
    return (
        x[a] if a != NO_STATE else default,
        x[b] if b != NO_STATE else default,
        x[c] if c != NO_STATE else default,
    )


@inner
def units_of(build: Build, x: Vector) -> Units:
    (a, b, c), (d, e, f) = picked(x, build.velocity_scales, 1.0), picked(x, build.rate_scales, 1.0)
    slip = rot.about_z(x[build.slip]) if build.slip != NO_STATE else rot.IDENTITY
    return (1 / a, 1 / b, 1 / c), (1 / d, 1 / e, 1 / f), slip


@inner
def true_velocity(units: Units, kept: Triple) -> Triple:
    return rot.rotate(units[2], rot.times(kept, units[0]))


@inner
def true_rates(units: Units, kept: Triple) -> Triple:
    return rot.times(kept, units[1])


@inner
def velocity_change(build: Build, units: Units, kept: Triple, d_kept: Triple, d: Vector) -> Triple:
    """Differentiate `true_velocity` along the state's change d."""
    unscaled = rot.times(kept, units[0])
    rescaling = rot.times(unscaled, picked(d, build.velocity_scales, 0.0))
    x, y, z = rot.times(rot.shifted(d_kept, -1.0, rescaling), units[0])
    slip = d[build.slip] if build.slip != NO_STATE else 0.0
    return rot.rotate(units[2], (x - slip * unscaled[1], y + slip * unscaled[0], z))


@inner
def rates_change(build: Build, units: Units, kept: Triple, d_kept: Triple, d: Vector) -> Triple:
    rescaling = rot.times(true_rates(units, kept), picked(d, build.rate_scales, 0.0))
    return rot.times(rot.shifted(d_kept, -1.0, rescaling), units[1])
