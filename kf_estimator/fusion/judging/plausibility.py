"""What one sensor shows by itself: its innovations, its calibration, its repeats, its silence."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kf_estimator.fusion import rows
from kf_estimator.fusion.judging.comparing import ends
from kf_estimator.fusion.judging.witnesses import FORWARD, Calibration, History, Witness
from kf_estimator.fusion.judging.wording import QUANTITIES, listed
from kf_estimator.fusion.problems import Finding, Problem
from kf_estimator.fusion.sensors.calibration import Prior, is_lasting
from kf_estimator.fusion.sensors.parts import Channel, Part
from kf_estimator.fusion.settings import SECOND
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.fusion.tracking.testimony import FEWEST_WEIGHED, Fit, Testimony
from kf_estimator.fusion.tracking.track import Track
from kf_estimator.models import fields

_SHORTEST_FREEZE, _FEWEST_REPEATS = 1.5, 3
_CLEAR_TRAVEL, _CLEAR_TURN = 0.5, 0.3
_LEAST_UNFUSED_SPEED, _LEAST_UNFUSED_SHARE = 0.08, 0.2
_LOCALISERS_STEP = 1.0  # metres and radians, added up; AMCL's is 0.25 or 0.2
_LASTING = 4  # reviews


class Observation(NamedTuple):
    sensor: str
    finding: Finding
    strength: float
    """Of several with one problem, the strongest is told."""


class Misfit(NamedTuple):
    observation: Observation
    field: str
    excess: float
    """The variance of its innovations, beyond that expected."""
    offset: float
    """Their mean, if that is most of them."""


def misfits(track: Track) -> Iterator[Misfit]:
    """Yield each field whose innovations are too large, or one-sided."""
    names = "count", "share", "square", "mean"
    counts, shares, squares, means = (Fit.column(track.fits, name) for name in names)
    # Both limits are over seven of their own sigmas from what a sound sensor gives.
    roots = np.sqrt(shares)
    is_off = (squares > np.maximum(2.0, 1 + 8 * roots)) | (
        np.abs(means) > np.maximum(1.0, 5 * roots)
    )
    if not (is_off := is_off & (counts >= FEWEST_WEIGHED)).any():
        return
    live = track.live()
    for channel in track.system.channels:
        first = track.system.first_fits[channel.index]
        is_heard = track.memory(channel).is_in_doubt or channel.sensor in live
        for k in np.flatnonzero(is_off[first : first + len(channel.used)] & is_heard):
            fit, others = Fit(track.fits[first + k]), [n for n in live if n != channel.sensor]
            text = _describe_misfit(fit, channel.names[k])
            text += f", against the estimate from {listed(others)}" if others else ""
            seen = Observation(channel.sensor, Finding(Problem.MISFIT, text), fit.square)
            excess = max(fit.error_square - fit.expected_square, 0.0)
            yield Misfit(seen, channel.fields[k], excess, abs(fit.error) * _is_one_sided(fit))


def _is_one_sided(fit: Fit) -> bool:
    return fit.mean**2 > 0.5 * fit.square


def _describe_misfit(fit: Fit, name: str) -> str:
    factor = math.sqrt(max(fit.error_square / fit.expected_square, fit.square))
    spread = fit.value_square - fit.value**2
    together = fit.error_by_value - fit.error * fit.value
    follows = together**2 > 0.7 * spread * (fit.error_square - fit.error**2) > 0
    if follows and name not in fields.POSE and abs(together) < 0.7 * spread:
        return (
            f"its error in {name} is {together / spread:+.0%} of the reading, as of a wrong scale"
        )
    if _is_one_sided(fit):
        return f"its {name} is off by {fit.error:+.2g} on average, which is {factor:.2g} sigmas"
    lasts = " and last from one reading to the next" * (fit.product > 0.5 * fit.square)
    return f"its errors in {name} are {factor:.2g} times what is expected{lasts}"


def implausible_states(
    track: Track, calibration: Calibration
) -> Iterator[tuple[str, str, Prior, float]]:
    """Yield each with its sensor, its prior, and the sigma that is usual for it."""
    for name, sensor in track.system.sensors.items():
        for state, prior in sensor.priors.items():
            value, sigma = calibration[f"{name}.{state}"]
            usual = max(prior.sigma, sensor.usual_prior(state).sigma)
            if is_lasting(state, prior) and abs(value - prior.value) > 3 * (usual + sigma):
                yield name, state, prior, usual


def implausible(track: Track, calibration: Calibration) -> Iterator[Observation]:
    for name, state, prior, usual in implausible_states(track, calibration):
        value = calibration[f"{name}.{state}"][0]
        others = listed([each for each in track.live() if each != name] or ["the model"])
        text = f"against {others}, its {state} is learnt as {value:.3g}"
        finding = Finding(
            Problem.IMPLAUSIBLE, f"{text}, where {prior.value:g} ± {usual:g} was expected"
        )
        yield Observation(name, finding, abs(value - prior.value) / usual)


def repeating(track: Track, part: Part) -> float:
    """Return for how many seconds a part has read the very same."""
    kept = track.screen(part)
    return (track.now.stamp - kept.changed_at) / SECOND if kept.repeats >= _FEWEST_REPEATS else 0.0


def frozen(track: Track, part: Part) -> Observation | None:
    if (seconds := repeating(track, part)) < _SHORTEST_FREEZE:
        return None
    kept, scrutiny = track.screen(part), track.system.native_parts[part.index].scrutiny
    noise = part.model.noise[0, 0] if isinstance(part, Channel) else 0.0
    follows_travel, follows_turn = (
        vars(scrutiny).get(f"follows_{n}", 0) for n in ("travel", "turn")
    )
    travel = follows_travel * (track.now.travelled - kept.travelled)
    turn = follows_turn * (track.now.turned - kept.turned)
    is_clear = travel > _CLEAR_TRAVEL + 3 * math.sqrt(noise) or turn > _CLEAR_TURN
    if not (kept.is_frozen or is_clear):
        return None
    what = part.name.partition("/")[2] or "reading"
    text = f"its {what} has been the very same for {seconds:.0f} s"
    is_attitude = follows_turn and not follows_travel and what != "field"
    if is_attitude and kept.changes == 1:
        text = f"its orientation has never changed, in {seconds:.0f} s"
    reason = "while other sensors felt motion" if is_clear else "though it was noisy before"
    return Observation(part.sensor, Finding(Problem.FROZEN, f"{text}, {reason}"), seconds)


def speaks_on_motion(track: Track, name: str) -> bool:
    """Say whether a sensor's silence may only mean that the robot stands."""
    sensor, now = track.system.sensors[name], track.now
    is_still = now.travelled + now.turned - track.heard(name).motion < _LOCALISERS_STEP
    if sensor.settings.type == "pose":
        return is_still and "vx" in track.told()
    twists = [part for part in sensor.channels if "vx" in part.fields and not sensor.is_global]
    last = [Testimony(track.testimonies[2 * part.index]).last for part in twists]
    return is_still and bool(last and track.live()) and math.hypot(*last[0]) < 0.1


def silences(track: Track) -> Iterator[Observation]:
    for name in track.stale():
        sensor, heard = track.system.sensors[name], track.heard(name)
        seconds = (track.now.stamp - heard.last) / SECOND
        is_expected = sensor.starts_estimate and sensor.settings.type != "landmark"
        is_long = seconds > max(2.0, 20 * heard.period) and sensor.settings.enabled
        if is_expected and is_long and not speaks_on_motion(track, name):
            text = f"nothing of it was fused for {seconds:.0f} s"
            yield Observation(name, Finding(Problem.STALE, text), seconds)


def _mean_reading(history: History, witness: Witness) -> list[float] | None:
    end = len(history) - 1
    both = ends(history, end - _LASTING, end, witness) if end >= _LASTING else None
    seconds = history[end].time - history[max(end - _LASTING, 0)].time
    return both and [(b - a) / seconds for a, b in zip(both[0].read, both[1].read, strict=True)]


def unfused_motion(
    system: RobotSystem, witnesses: Sequence[Witness], history: History
) -> Iterator[Observation]:
    """Find a speed that the model holds at zero, and a twist does not. Strength is that speed."""
    held = [n for n in fields.VELOCITY if n in system.held or not system.robot.has(n)]
    for witness in witnesses if held else ():
        is_twist = witness.kind == rows.RATES and FORWARD in witness.axes
        if is_twist and (rates := _mean_reading(history, witness)):
            least = max(_LEAST_UNFUSED_SPEED, _LEAST_UNFUSED_SHARE * abs(rates[FORWARD]))
            for name in (name for name in held if abs(rates[fields.TWIST.index(name)]) > least):
                speed = rates[fields.TWIST.index(name)]
                text = f"it reads a {QUANTITIES[name]} of {speed:.2f} m/s, and {name} is held at 0"
                yield Observation(witness.sensor, Finding(Problem.UNFUSED_MOTION, text), abs(speed))


def wrong_gravity(
    system: RobotSystem, witnesses: Sequence[Witness], history: History
) -> Iterator[Observation]:
    """Over some seconds a force averages to gravity, unless the sensor has turned meanwhile."""
    gravity = system.config.gravity
    for witness in (each for each in witnesses if each.kind == rows.FORCE):
        is_channel = isinstance(witness.part, Channel)
        if gravity and (mean := _mean_reading(history, witness)):
            size, turn = math.hypot(*mean[:3]), _LASTING * math.hypot(*mean[3:])
            # A channel's force may have had gravity taken out.
            is_small = size < 0.6 * gravity and not is_channel and turn < 0.5
            if size > 1.6 * gravity or (is_small and history[-1].is_level):
                text = f"for {_LASTING} s it felt {size:.3g} m/s² on average, not {gravity:.3g}"
                yield Observation(witness.sensor, Finding(Problem.GRAVITY, text), 1.0)
