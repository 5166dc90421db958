"""Latitude and longitude in a local tangent plane, which has no zones to cross."""

from __future__ import annotations

import functools
import math
import warnings
from typing import TYPE_CHECKING, NamedTuple

from kf_estimator.core.rotations import Triple

if TYPE_CHECKING:
    from pyproj import Transformer


class Datum(NamedTuple):
    """The origin of an east-north-up frame on WGS 84, in degrees and metres."""

    latitude: float
    longitude: float
    altitude: float = 0.0

    def to_local(self, latitude: float, longitude: float, altitude: float) -> Triple:
        east, north, up = _tangent_plane(self).transform(longitude, latitude, altitude)
        return east, north, up

    def to_geodetic(self, position: Triple) -> Triple:
        longitude, latitude, altitude = _tangent_plane(self).transform(
            *position, direction="INVERSE"
        )
        return latitude, longitude, altitude


@functools.lru_cache(maxsize=8)
def _tangent_plane(datum: Datum) -> Transformer:
    with warnings.catch_warnings():
        # Debian's misses its database in a virtual environment. Nothing here needs that.
        warnings.filterwarnings("ignore", "Valid PROJ data directory not found")
        import pyproj  # slow to import, and only robots with GNSS need it

    latitude, longitude, altitude = map(float, datum)
    return pyproj.Transformer.from_pipeline(
        "+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84"
        f" +lat_0={latitude!r} +lon_0={longitude!r} +h_0={altitude!r}"
    )


def is_on_earth(latitude: float, longitude: float, altitude: float = 0.0) -> bool:
    """A NaN altitude passes: many receivers give none."""
    is_low = abs(altitude) < 1e6 or math.isnan(altitude)
    return abs(latitude) <= 90 and abs(longitude) <= 360 and is_low
