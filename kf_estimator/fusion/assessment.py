"""Judging the ledgers: which findings matter now, and how much."""

from __future__ import annotations

from collections.abc import Mapping

from kf_estimator.fusion.estimate import Estimate
from kf_estimator.fusion.health import Finding, Health, Ledger, Level, SensorHealth
from kf_estimator.fusion.problems import Problem
from kf_estimator.fusion.robot_system import RobotSystem
from kf_estimator.fusion.settings import SECOND
from kf_estimator.fusion.system import System
from kf_estimator.fusion.track import Track

_RECENT = 5 * SECOND
_NOTABLE_REJECTED_SHARE = 0.2
_EXPLAINS_SILENCE = {Problem.NO_PUBLISHER, Problem.WRONG_TYPE, Problem.INCOMPATIBLE_QOS}

# A state is observed if any of these is measured.
_SIGNS = {
    "px": {"px", "vx", "world_vx", "range", "bearing"},
    "yaw": {"yaw", "vyaw", "bearing"},
    "pz": {"pz", "vz", "world_vz", "height", "range"},
    "roll": {"roll", "vroll", "ay"},
    "pitch": {"pitch", "vpitch", "ax"},
}


def unobserved(system: System) -> list[str]:
    """Name the parts of the pose of which neither the value nor the rate is measured."""
    if not isinstance(system, RobotSystem):
        return []
    measured = set(system.measured)
    if system.finds_heading and "yaw" in system.sought:
        measured.add("yaw")
    if "vx" in measured:  # wheels follow the slope
        measured.add("vz")
    names = [n for n, signs in _SIGNS.items() if system.robot.has(n) and measured.isdisjoint(signs)]
    return [*names, "py"] if "px" in names else names


def assess(
    track: Track, ledgers: Mapping[str, Ledger], own: Ledger, overall: bool, waited: bool, now: int
) -> Health:
    """`waited` says that sensors have had time enough to be heard."""
    since = None if overall else now - _RECENT
    estimate = track.estimate() if track.is_started else None
    sensors = {
        name: _assess_sensor(track, name, ledger, estimate, since, waited)
        for name, ledger in ledgers.items()
    }
    findings = own.findings(since)
    if names := unobserved(track.system):
        findings.append(Finding(Problem.UNOBSERVED, ", ".join(names)))
    live = [name for name in track.liveness.live() if track.system.sensors[name].starts_estimate]
    is_coasting = track.is_started and not live and not overall
    if is_coasting:
        findings.append(Finding(Problem.COASTING, "no sensor is being fused"))
    has_warning = findings or any(sensor.level for sensor in sensors.values())
    level = Level.WARN if has_warning else Level.OK
    if (
        is_coasting
        or Problem.NO_CLOCK in dict(findings)
        or (waited and not any(ledger.fused for ledger in ledgers.values()))
    ):
        level = Level.ERROR
    return Health(level, track.is_started, tuple(findings), sensors)


def _assess_sensor(
    track: Track,
    name: str,
    ledger: Ledger,
    estimate: Estimate | None,
    since: int | None,
    waited: bool,
) -> SensorHealth:
    sensor, findings = track.system.sensors[name], ledger.findings(since)
    share = ledger.rejected_share
    if since is None:
        share = ledger.dropped[Problem.GATE] / max(ledger.received, 1)
    if share < _NOTABLE_REJECTED_SHARE:
        findings = [finding for finding in findings if finding.problem is not Problem.GATE]
    # A command is silent whenever the robot is idle.
    is_expected = sensor.settings.enabled and sensor.starts_estimate
    is_stale = is_expected and since is not None and name in track.liveness.stale
    is_unused = is_expected and waited and not ledger.fused
    if is_stale:
        findings.append(Finding(Problem.STALE))
    if is_unused and not ledger.received and _EXPLAINS_SILENCE.isdisjoint(dict(findings)):
        findings.append(Finding(Problem.NO_DATA, ", ".join(sensor.settings.topic)))
    level = Level.WARN if findings and sensor.settings.enabled else Level.OK
    states = {state: f"{name}.{state}" for state in sensor.priors} if estimate else {}
    return SensorHealth(
        name=name,
        level=Level.ERROR if is_stale or is_unused else level,
        received=ledger.received,
        fused=ledger.fused,
        dropped={problem.label: count for problem, count in ledger.dropped.items() if count},
        mean_nis=ledger.nis / ledger.degrees_of_freedom if ledger.degrees_of_freedom else None,
        findings=tuple(findings),
        calibration={s: (estimate[n], estimate.sigma(n)) for s, n in states.items() if estimate},
    )
