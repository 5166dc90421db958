"""What happens to the motion when sensors fall silent."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from kf_estimator.models import fields

if TYPE_CHECKING:
    from kf_estimator.fusion.robot_track import RobotTrack

# What else a measured field keeps from running away.
_STEADIES = {
    **dict.fromkeys(("px", "py", "world_vx", "world_vy"), ("vx", "vy", "world_vx", "world_vy")),
    **dict.fromkeys(("pz", "world_vz"), ("vz", "world_vz")),
    **{angle: (f"v{angle}",) for angle in fields.ORIENTATION},
    "vx": fields.WORLD_VELOCITY,
}


def stop_unmeasured(track: RobotTrack, stale: Sequence[str]) -> None:
    """Stop the motion that nothing measures any more; its variance keeps what was doubted."""
    lost = _steadied(track, stale) - _steadied(track, track.liveness.live())
    stopped = [name for name in track.system.robot.moving_states if name in lost]
    if stopped and not track.standing_by:
        values, variances = track.moments_of(stopped)
        track.restart_named(stopped, np.zeros(len(stopped)), variances + values**2)


def _steadied(track: RobotTrack, sensors: Sequence[str]) -> set[str]:
    measuring = (track.system.sensors[name] for name in sensors)
    observed = {name for each in measuring if each.starts_estimate for name in each.observes}
    steadied = observed.union(*(_STEADIES.get(name, ()) for name in observed))
    if "px" in observed and track.system.measured.isdisjoint(("yaw", "vyaw")):
        steadied.add("vyaw")
    return steadied | {f"a{name[1]}" for name in steadied if name in fields.VELOCITY}
