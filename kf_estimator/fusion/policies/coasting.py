"""What happens to the motion when sensors fall silent, and when they return."""

from __future__ import annotations

from collections.abc import Sequence, Set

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
    measuring = (system.sensors[name] for name in stale if system.sensors[name].starts_estimate)
    stop_unmeasured(track, system, {name for each in measuring for name in each.observes})


def stop_unmeasured(track: Track, system: RobotSystem, untold: Set[str]) -> None:
    """Stop the motion that nothing measures any more; its variance keeps what was doubted."""
    lost = _steadied(system, untold) - _steadied(system, track.told())
    stopped = [name for name in system.robot.moving_states if name in lost]
    if stopped and not track.standing_by:
        values, variances = track.moments_of(stopped)
        track.restart_named(stopped, np.zeros(len(stopped)), variances + values**2)


def end_silence(track: Track, system: RobotSystem, returning: Set[str]) -> None:
    """Keep a reading of the motion from moving a pose that nothing else holds.

    To the filter, a velocity that is high now was probably high through all of the gap.
    """
    told = track.told() | returning
    if "px" not in told:
        names = [name for name in (*fields.POSITION, "yaw") if name not in told]
        track.detach(list(filter(system.robot.has, names)))


def _steadied(system: RobotSystem, observed: Set[str]) -> set[str]:
    steadied = set(observed).union(*(_STEADIES.get(name, ()) for name in observed))
    if "px" in observed and system.measured.isdisjoint(("yaw", "vyaw")):
        steadied.add("vyaw")
    return steadied | {f"a{name[1]}" for name in steadied if name in fields.VELOCITY}
