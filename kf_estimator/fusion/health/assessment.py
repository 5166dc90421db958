"""Judging the ledgers: which findings matter now, and how much."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from kf_estimator.core.arrays import Array
from kf_estimator.fusion.estimate import Estimate
from kf_estimator.fusion.health.account import Health, Ledger, Level, SensorHealth
from kf_estimator.fusion.health.gravity import GravityCheck
from kf_estimator.fusion.health.tally import Tally
from kf_estimator.fusion.judging.charges import CAUSES, SYMPTOMS_LEAD
from kf_estimator.fusion.judging.plausibility import speaks_on_motion
from kf_estimator.fusion.policies.navigator import Navigator
from kf_estimator.fusion.problems import Finding, Problem
from kf_estimator.fusion.settings import SECOND
from kf_estimator.fusion.systems.base import System
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.fusion.tracking.track import Track

_RECENT = 5 * SECOND
_NOTABLE_REJECTED_SHARE = 0.2
_EXPLAINS_SILENCE = {Problem.NO_PUBLISHER, Problem.WRONG_TYPE, Problem.INCOMPATIBLE_QOS}
_EXPLAINS_DISUSE = {Problem.FROZEN, Problem.INVALID, Problem.SET_ASIDE, Problem.DISTURBED}
_SYMPTOMS = {Problem.GATE, Problem.RECOVERED, Problem.RELOCALISED}
_LEAD = round(SYMPTOMS_LEAD * SECOND)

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
    if system.unaided:
        return [f"p{axis[1]}" for axis in system.unaided if not system.robot.is_attitude]
    measured = set(system.measured)
    if system.finds_heading and "yaw" in system.sought:
        measured.add("yaw")
    if "vx" in measured:  # wheels follow the slope
        measured.add("vz")
    names = [n for n, signs in _SIGNS.items() if system.robot.has(n) and measured.isdisjoint(signs)]
    return [*names, "py"] if "px" in names else names


class Books:
    """All that is kept for an estimator's health."""

    def __init__(self, system: System) -> None:
        self.ledgers = {name: Ledger() for name in system.numbers}
        """By sensor; the estimator's own has no name."""
        self._tally, self._gravity = Tally(system), GravityCheck(system)

    def enter(self, rows: Array, records: Array) -> None:
        """Count rows whose records no rewind can change any more."""
        self._note(self._tally.add(rows, records))
        self._gravity.add(rows)

    def _note(self, found: Iterable[tuple[str, Finding, int]]) -> None:
        for sensor, finding, stamp in found:
            self.ledgers[sensor].note(*finding, stamp)

    def move_notes(self, step: int) -> None:
        for ledger in self.ledgers.values():
            ledger.move_notes(step)

    def keep_findings(self, navigator: Navigator) -> None:
        """Note what the reviews have found, of a track that is about to be given up."""
        for sensor, finding, _, last in _reviewed(navigator):
            self.ledgers[sensor].note(*finding, last)

    def _findings(self, navigator: Navigator, since: int | None) -> dict[str, list[Finding]]:
        """Return each sensor's, causes first, without the symptoms of a cause that is known."""
        noted = {name: ledger.findings(since) for name, ledger in self.ledgers.items()}
        faults = []
        for sensor, finding, first, last in _reviewed(navigator):
            if finding.problem in CAUSES:
                faults.append(range(first - 2 * _LEAD, last + _LEAD))
            if since is None or (last >= since and finding.problem is not Problem.STALE):
                noted[sensor] = {f: t for f, t in noted[sensor].items() if f[0] is not finding[0]}
                noted[sensor][finding] = last
        return {
            name: sorted(
                (
                    f
                    for f, when in found.items()
                    if f[0] not in _SYMPTOMS or not any(when in each for each in faults)
                ),
                key=lambda finding: (finding.problem not in CAUSES, finding.problem in _SYMPTOMS),
            )
            for name, found in noted.items()
        }

    def assess(
        self,
        navigator: Navigator,
        recent: tuple[Array, Array],
        now: int,
        overall: bool,
        waited: bool,
    ) -> Health:
        """`recent` are the rows and records not yet entered; `waited`, that sensors had time."""
        track, tally, since = (
            navigator.track,
            self._tally.copy(),
            None if overall else now - _RECENT,
        )
        self._note(tally.add(*recent))
        live, is_started = track.live(), track.now.is_started
        for name, finding in self._gravity.findings(recent[0]):
            self.ledgers[name].note(*finding, now if name in live else 0)
        estimate = navigator.estimate() if is_started else None
        found = self._findings(navigator, since)
        sensors = {
            name: _assess_sensor(
                track, name, self.ledgers[name], found[name], tally, estimate, since, waited
            )
            for name in track.system.sensors
        }
        findings = found[""]
        if names := unobserved(track.system):
            findings.append(Finding(Problem.UNOBSERVED, ", ".join(names)))
        is_fed = any(track.system.sensors[name].starts_estimate for name in live)
        is_coasting = is_started and not is_fed and not overall
        if is_coasting:
            findings.append(Finding(Problem.COASTING, "no sensor is being fused"))
        has_warning = findings or any(sensor.level for sensor in sensors.values())
        level = Level.WARN if has_warning else Level.OK
        if (
            is_coasting
            or Problem.NO_CLOCK in dict(findings)
            or (waited and not any(sensor.fused for sensor in sensors.values()))
        ):
            level = Level.ERROR
        return Health(level, is_started, tuple(findings), sensors)


def _reviewed(navigator: Navigator) -> Iterator[tuple[str, Finding, int, int]]:
    now = navigator.track.now.stamp
    for sensor, finding, first, last in navigator.reviewer.findings():
        yield sensor, finding, now - round(first * SECOND), now - round(last * SECOND)


def _assess_sensor(
    track: Track,
    name: str,
    ledger: Ledger,
    findings: list[Finding],
    tally: Tally,
    estimate: Estimate | None,
    since: int | None,
    waited: bool,
) -> SensorHealth:
    sensor = track.system.sensors[name]
    totals, dropped = tally.totals(name), ledger.dropped + tally.refused(name)
    share = totals.rejected_share
    if since is None:
        share = dropped[Problem.GATE] / max(ledger.received, 1)
    if share < _NOTABLE_REJECTED_SHARE:
        findings = [finding for finding in findings if finding.problem is not Problem.GATE]
    # A command is silent whenever the robot is idle.
    is_expected = sensor.settings.enabled and sensor.starts_estimate
    is_stale = is_expected and since is not None and track.heard(name).is_stale
    is_unused = is_expected and waited and not totals.fused
    if is_stale and speaks_on_motion(track, name):
        is_stale = False
        # Unlike a localiser's, the silence of wheels cannot be told from their failure.
        findings += [Finding(Problem.STALE, "it last read rest")] * (not sensor.is_global)
    if not _EXPLAINS_DISUSE.isdisjoint(dict(findings)):
        findings = [finding for finding in findings if finding.problem is not Problem.STALE]
    elif is_stale:
        findings.append(Finding(Problem.STALE))
    if is_unused and not ledger.received and _EXPLAINS_SILENCE.isdisjoint(dict(findings)):
        findings.append(Finding(Problem.NO_DATA, ", ".join(sensor.settings.topic)))
    level = Level.WARN if findings and sensor.settings.enabled else Level.OK
    states = {state: f"{name}.{state}" for state in sensor.priors} if estimate else {}
    return SensorHealth(
        name=name,
        level=Level.ERROR if is_stale or is_unused else level,
        received=ledger.received,
        fused=totals.fused,
        dropped={problem.label: count for problem, count in dropped.items()},
        mean_nis=totals.nis / totals.degrees_of_freedom if totals.degrees_of_freedom else None,
        findings=tuple(findings),
        calibration={s: (estimate[n], estimate.sigma(n)) for s, n in states.items() if estimate},
    )
