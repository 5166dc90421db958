"""What happens to the motion when sensors fall silent."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kf_estimator.core import rotations as rot
from kf_estimator.fusion.policies import standing
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.fusion.tracking.track import Track
from kf_estimator.models import fields
from kf_estimator.models.layouts import Command

# What else a measured field keeps from running away.
_STEADIES = {
    **dict.fromkeys(("px", "py", "world_vx", "world_vy"), ("vx", "vy", "world_vx", "world_vy")),
    **dict.fromkeys(("pz", "world_vz"), ("vz", "world_vz")),
    **{angle: (f"v{angle}",) for angle in fields.ORIENTATION},
    "vx": fields.WORLD_VELOCITY,
}


def do_without(track: Track, system: RobotSystem, stale: Sequence[str]) -> None:
    """React to sensors that have just fallen silent."""
    if track.standing_by in stale:
        standing.wake(track, system)
    if system.input_sensor in stale:
        command = Command(track.inputs)
        command.velocity = command.rates = rot.ZERO
        command.is_active = system.sensors[system.input_sensor].settings.stop_on_timeout
    if not (track.now.is_seeking or track.live()):
        track.merge_particles()  # so that a long silence is quick to catch up with
    _stop_unmeasured(track, system, stale)


def _stop_unmeasured(track: Track, system: RobotSystem, stale: Sequence[str]) -> None:
    """Stop the motion that nothing measures any more; its variance keeps what was doubted."""
    lost = _steadied(system, stale) - _steadied(system, track.live())
    stopped = [name for name in system.robot.moving_states if name in lost]
    if stopped and not track.standing_by:
        values, variances = track.moments_of(stopped)
        track.restart_named(stopped, np.zeros(len(stopped)), variances + values**2)


def _steadied(system: RobotSystem, sensors: Sequence[str]) -> set[str]:
    measuring = (system.sensors[name] for name in sensors)
    observed = {name for each in measuring if each.starts_estimate for name in each.observes}
    steadied = observed.union(*(_STEADIES.get(name, ()) for name in observed))
    if "px" in observed and system.measured.isdisjoint(("yaw", "vyaw")):
        steadied.add("vyaw")
    return steadied | {f"a{name[1]}" for name in steadied if name in fields.VELOCITY}
