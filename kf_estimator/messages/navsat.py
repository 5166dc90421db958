"""`NavsatTransform` with its topics: bytes in, bytes out, for the node and for replay."""

from __future__ import annotations

import contextlib

import numpy as np

from kf_estimator.fusion.navsat import NavsatTransform, NotReadyError
from kf_estimator.messages import decoding, encoding

_GROUND_BASED_FIX = 2


def gps_odometry(navsat: NavsatTransform, data: bytes) -> bytes | None:
    """Take a NavSatFix, and return it as odometry/gps if the transform is fixed."""
    fix = decoding.fix(data)
    located = navsat.add_fix(fix)
    if located is None or navsat.odometry is None:
        return None
    return encoding.position_odometry(fix.stamp, navsat.odometry.frame, *located)


def filtered_fix(navsat: NavsatTransform) -> bytes | None:
    """Return the filter's latest position as gps/filtered."""
    pose = navsat.odometry
    with contextlib.suppress(NotReadyError):
        if pose is not None and pose.covariance is not None:
            place, turn = navsat.to_geodetic(pose.position), navsat.plane().matrix()
            covariance = turn.T @ np.reshape(pose.covariance, (6, 6))[:3, :3] @ turn
            return encoding.fix(pose.stamp, pose.child_frame, place, covariance, _GROUND_BASED_FIX)
    return None
