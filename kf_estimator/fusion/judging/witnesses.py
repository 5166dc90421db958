"""What each sensor has said of the motion, as of each of the last reviews."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from kf_estimator.core import rotations as rot
from kf_estimator.core.rotations import Triple
from kf_estimator.fusion import rows
from kf_estimator.fusion.sensors.calibration import Prior
from kf_estimator.fusion.sensors.parts import Channel, Part
from kf_estimator.fusion.settings import SECOND
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.fusion.systems.scrutiny import witness_kind
from kf_estimator.fusion.tracking.testimony import Fit, Testimony
from kf_estimator.fusion.tracking.track import Track
from kf_estimator.models import fields

FORWARD, LEFT, TURN = map(fields.TWIST.index, ("vx", "vy", "vyaw"))

Numbers = tuple[float, ...]
Calibration = Mapping[str, tuple[float, float]]
"""By state, the value and its sigma."""

_ZEROS = (0.0,) * 6
_SCALES = 0.5, 2.0  # a learnt scale beyond these hides a fault, and excuses nothing
_CALIBRATION_LAG = 3  # reviews, so that a fault has not yet been learnt when it is compared


class Witness(NamedTuple):
    """A part that tells of the motion, or the pose that comes with an odometry's twist."""

    slot: int
    part: Part
    kind: int
    axes: tuple[int, ...]
    """Of a twist, those that it tells."""
    priors: Mapping[str, Prior]
    is_global: bool

    @property
    def sensor(self) -> str:
        return self.part.sensor

    @property
    def is_own_pose(self) -> bool:
        return self.slot % 2 == 1

    @property
    def is_place(self) -> bool:
        return self.kind in (rows.PLACES, rows.WORLD_RATES)


class Statement(NamedTuple):
    """Sums are carried forward to the review's time, and compare only within one `run`."""

    run: float
    """The time since which its statements have been unbroken; NaN if this one is of no use."""
    breaks: int
    time: float
    sums: Numbers
    own_slack: Numbers
    """These four are the testimony's own."""
    rates: Numbers = _ZEROS
    read: Numbers = _ZEROS
    totals: Numbers = _ZEROS
    """As `read`, but calibrated."""
    slack: Numbers = _ZEROS
    variances: Numbers = _ZEROS
    """Of one reading."""
    period: float = 0.0
    heading: float = 0.0
    place: complex = 0j
    place_time: float = 0.0
    lever: complex = 0j


class Review(NamedTuple):
    number: int
    time: float
    statements: Mapping[int, Statement]
    """By slot."""
    paths: Mapping[tuple[int, int], complex]
    """Dead reckoning, by the slots of each witness of the speed and each of the turn."""
    calibration: Calibration
    yaw: float
    yaw_variance: float = math.inf
    up: Triple = (0.0, 0.0, 1.0)
    """The estimate's, in the base's axes."""

    @property
    def is_level(self) -> bool:
        return self.up[2] > 0.9


History = tuple[Review, ...]


def find_witnesses(system: RobotSystem) -> Iterator[Witness]:
    for sensor in system.sensors.values():
        for part in sensor.parts:
            if (kind := witness_kind(part)) != rows.NO_WITNESS:
                axes = tuple(map(fields.TWIST.index, _told(part, kind)))
                is_global = sensor.is_global and (kind != rows.RATES)
                yield Witness(2 * part.index, part, kind, axes, sensor.priors, is_global)
                if isinstance(part, Channel) and part.has_own_pose and len(sensor.parts) == 1:
                    yield Witness(2 * part.index + 1, part, rows.POSES, axes, {}, False)


def _told(part: Part, kind: int) -> tuple[str, ...]:
    if not isinstance(part, Channel):
        return fields.ANGULAR_VELOCITY
    if kind != rows.POSES:
        return part.fields if kind == rows.RATES else ()
    needs = {"vx": {"px", "py"}, "vy": {"px", "py"}, "vz": {*fields.POSITION}, "vyaw": {"yaw"}}
    return tuple(n for n in fields.TWIST if needs.get(n, {"roll", "pitch"}) <= set(part.fields))


def take_review(
    track: Track, witnesses: list[Witness], history: History, calibration: Calibration
) -> Review:
    assert isinstance(track.system, RobotSystem)
    before = history[-1] if history else Review(0, 0.0, {}, {}, calibration, 0.0)
    lagged = history[-min(_CALIBRATION_LAG, len(history))].calibration if history else calibration
    statements = {}
    for witness in witnesses:
        said = _statement(track, witness, before, lagged)
        if said is not None:
            statements[witness.slot] = said
    paths = {}
    if any(witness.is_place for witness in witnesses):
        usable = [w for w in witnesses if w.slot in statements and w.slot in before.statements]
        for speed in (w.slot for w in usable if FORWARD in w.axes):
            for turn in (w.slot for w in usable if TURN in w.axes):
                step = _chord(before.statements, statements, speed, turn)
                paths[speed, turn] = before.paths.get((speed, turn), 0j) + step
    (mean, covariance), index = track.moments(), track.system.space.index("yaw")
    attitude, variance = track.system.robot.pose(mean)[1], float(covariance[index, index])
    yaw, up = rot.heading(attitude), rot.rotate(rot.inverse(attitude), (0.0, 0.0, 1.0))
    return Review(
        before.number + 1, track.now.time, statements, paths, calibration, yaw, variance, up
    )


def _chord(
    old: Mapping[int, Statement], new: Mapping[int, Statement], speed: int, turn: int
) -> complex:
    travel = complex(*new[speed].totals[:2]) - complex(*old[speed].totals[:2])
    half = (new[turn].totals[TURN] - old[turn].totals[TURN]) / 2
    shortening = math.sin(half) / half if half else 1.0
    return travel * cmath.rect(shortening, old[turn].totals[TURN] + half)


def _statement(
    track: Track, witness: Witness, before: Review, calibration: Calibration
) -> Statement | None:
    said, now = Testimony(track.testimonies[witness.slot]), track.now
    lag, period = (now.stamp - said.stamp) / SECOND, track.heard(witness.sensor).period
    if not said.stamp or lag > max(0.5, 2.5 * period):
        return None
    new = Statement(math.nan, said.breaks, now.time - lag, said.sums, said.slack)
    old = before.statements.get(witness.slot)
    if old is None or old.breaks != new.breaks:
        return new
    is_first, covered = math.isnan(old.run), new.time - old.time
    if covered < 1e-3 and (is_first or witness.kind == rows.PLACES):
        return old
    gained = [a - b for a, b in zip(new.sums, old.sums, strict=True)]
    run, variances = now.time if is_first else old.run, _variances(track, witness)
    new = new._replace(run=run, variances=variances, period=period, lever=complex(*said.mount[:2]))
    if witness.kind == rows.PLACES:
        x, y, _, count, time, _ = gained
        # Only what is seen to be white averages out; a receiver's stated error mostly does not.
        variance = said.jitter / count + max(max(variances[:2]) - said.jitter, 0.0)
        place = complex(x, y) / count
        return new._replace(place=place, place_time=time / count, variances=(variance,) * 6)
    rates = tuple(each / covered for each in gained) if covered > 1e-3 else old.rates
    read = tuple(total + rate * lag for total, rate in zip(new.sums, rates, strict=True))
    totals, slack = list(read), list(_ZEROS)
    for k in () if is_first else range(6):
        step, seconds = read[k] - old.read[k], now.time - before.time
        doubt = new.own_slack[k] - old.own_slack[k]
        if k in witness.axes and witness.kind != rows.POSES:
            step, unknown = _calibrated(witness, fields.TWIST[k], calibration, step, seconds)
            doubt += unknown + 1.5 * math.sqrt(variances[k]) * seconds
        totals[k], slack[k] = old.totals[k] + step, old.slack[k] + doubt
    return new._replace(
        rates=rates,
        read=read,
        totals=tuple(totals),
        slack=tuple(slack),
        heading=rot.heading(said.attitude) + rates[TURN] * lag,
        place=complex(*totals[:2]),
        place_time=now.time,
    )


def _variances(track: Track, witness: Witness) -> Numbers:
    """Return the noise with which its readings were last fused, by the axes of a twist."""
    variances, part = list(_ZEROS), witness.part
    if isinstance(part, Channel) and not witness.is_own_pose:
        first = track.system.first_fits[part.index]
        noises = Fit.column(track.fits, "noise")[first : first + len(part.used)].tolist()
        for axis, noise in zip(part.used, noises, strict=True):
            variances[axis + 3 * (part.size == 3 and bool(witness.axes))] = noise
    return tuple(variances)


def _calibrated(
    witness: Witness, field: str, calibration: Calibration, step: float, seconds: float
) -> tuple[float, float]:
    """Return a step less the bias and over the scale, and how far their doubt could move it."""
    doubt = 0.0
    for kind in ("bias", "drift", "scale"):
        if prior := witness.priors.get(state := f"{field}_{kind}"):
            value, sigma = calibration[f"{witness.sensor}.{state}"]
            if kind == "scale":
                low, high = (prior.value * each for each in _SCALES)
                step /= min(max(value, min(low, high)), max(low, high)) or 1.0
                doubt += 3 * sigma * abs(step)
            else:
                reach = 3 * prior.sigma
                step -= seconds * min(max(value, prior.value - reach), prior.value + reach)
                doubt += 3 * sigma * seconds
    return step, doubt
