"""The review of each second: it names the sensors that are wrong, and does without them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from kf_estimator.fusion.judging import plausibility
from kf_estimator.fusion.judging.charges import (
    SYMPTOMS_LEAD,
    Charges,
    with_observations,
    without_symptoms,
)
from kf_estimator.fusion.judging.plausibility import Misfit, Observation
from kf_estimator.fusion.judging.witnesses import Calibration
from kf_estimator.fusion.policies import coasting
from kf_estimator.fusion.policies.arbitrating import Arbiter
from kf_estimator.fusion.policies.orienting import Orienter
from kf_estimator.fusion.policies.policy import Policy
from kf_estimator.fusion.problems import Finding
from kf_estimator.fusion.rows import SAMPLE
from kf_estimator.fusion.sensors.parts import Part
from kf_estimator.fusion.settings import SECOND
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.fusion.tracking.state import NEVER
from kf_estimator.fusion.tracking.testimony import Fit
from kf_estimator.fusion.tracking.track import Track
from kf_estimator.models import fields
from kf_estimator.models.layouts import Command

_SETTLING = 3.0  # seconds after a start, a search or a fault, in which the fit still shows those
_PHASE = 3 * SECOND // 4  # a fix of the whole second has come by then, and causes no second review
_MOVING_SPEED, _MOVING_RATE = 0.2, 0.1
_PUBLISHED_AS = {"range": ("px", "py"), "bearing": ("yaw",), "height": ("pz",)}


def _published_as(field: str) -> tuple[str, ...]:
    return (field,) if field in fields.POSE else _PUBLISHED_AS.get(field, ())


class Verdicts(NamedTuple):
    charges: Charges
    doubts: Mapping[str, float]
    """Variances to add to the published pose, while its sensors do not fit it."""
    excused_until: float = _SETTLING
    astray: tuple[float, float] = (0.0, 0.0)
    """The metres and radians to which one-sided misfits of rates have added up."""


class Reviewer(Policy):
    """Without an arbiter, as for a user's own model, each sensor is judged by itself."""

    state: Verdicts

    def __init__(
        self, track: Track, arbiter: Arbiter | None = None, orienter: Orienter | None = None
    ) -> None:
        self.track, self._arbiter, self._orienter = track, arbiter, orienter
        self.state = Verdicts({}, {})
        sensors = track.system.sensors
        self._states = [f"{name}.{state}" for name in sensors for state in sensors[name].priors]
        self._parts = [part for part in track.system.parts if part.sensor]

    def review(self) -> None:
        track, (charges, _, excused_until, _) = self.track, self.state
        if not track.system.surroundings.is_reviewed:
            track.now.next_review = NEVER
            return
        now, calibration = track.now.time, self._calibration()
        track.now.next_review = track.now.stamp + SECOND - (track.now.stamp - _PHASE) % SECOND
        seen, doubts = list(self._frozen()), dict[str, float]()
        for each in seen:
            if not self._stands(each):
                charges = without_symptoms(charges, now - each.strength - 1, is_traced=True)
                excused_until = now + _SETTLING
        if self._arbiter is not None:
            ruling = self._arbiter.rule(calibration)
            seen += ruling.observations
            doubts = dict.fromkeys(("px", "py"), ruling.doubt) if ruling.doubt else {}
            if ruling.since is not None:
                since = ruling.since - SYMPTOMS_LEAD
                charges = without_symptoms(charges, since, is_traced=ruling.is_traced)
                excused_until = now + _SETTLING
        seen += self._orienter.review() if self._orienter else []
        if track.now.is_seeking:
            excused_until = now + _SETTLING
        if now < excused_until or self._is_blind():
            Fit.column(track.fits, "count")[:] = 0.0
        misfits = list(plausibility.misfits(track))
        if now >= excused_until:
            explained = {each.sensor for each in seen}
            seen += [each for each in plausibility.silences(track) if each.sensor not in explained]
            seen += plausibility.implausible(track, calibration)
        seen += [each.observation for each in misfits]
        astray = self._astray(misfits)
        doubted = [(name, each.excess) for each in misfits for name in _published_as(each.field)]
        doubted += zip(("px", "py", "yaw"), np.square([astray[0], *astray]).tolist(), strict=True)
        for name, variance in (each for each in doubted if each[1]):
            doubts[name] = max(doubts.get(name, 0.0), variance)
        self.state = Verdicts(with_observations(charges, seen, now), doubts, excused_until, astray)

    def _is_blind(self) -> bool:
        """Without its IMU the inertial model cannot predict, and sound sensors do not fit it."""
        system = self.track.system
        is_inertial = isinstance(system, RobotSystem) and system.robot.is_inertial
        return is_inertial and self.track.heard(system.input_sensor).is_stale

    def _astray(self, misfits: list[Misfit]) -> tuple[float, float]:
        """Add what dead reckoning may have lost in this second, until a sensor makes it good."""
        (distance, angle), offsets = self.state.astray, {m.field: m.offset for m in misfits}
        if self._arbiter is None or not (distance or angle or any(offsets.values())):
            return 0.0, 0.0
        if "px" in (told := self.track.told()):
            return 0.0, 0.0
        angle = 0.0 if "yaw" in told else min(angle + offsets.get("vyaw", 0.0), math.pi)
        return distance + offsets.get("vx", 0.0) + min(angle, 1.0) * self.track.pace()[0], angle

    def _stands(self, seen: Observation) -> bool:
        charge = self.state.charges.get((seen.sensor, seen.finding.problem))
        return charge is not None and self.track.now.time - charge.last < _SETTLING

    def _calibration(self) -> Calibration:
        values, variances = self.track.moments_of(self._states) if self._states else ((), ())
        both = zip(self._states, values, variances, strict=True)
        return {
            name: (float(value), math.sqrt(max(variance, 0.0))) for name, value, variance in both
        }

    def _frozen(self) -> Iterator[Observation]:
        for part in self._parts:
            if seen := plausibility.frozen(self.track, part):
                yield seen
                if not self.track.screen(part).is_frozen:
                    self._freeze(part)

    def judge_repeat(self) -> None:
        """A noisy sensor has gone still. Many do so at rest, by rounding or on purpose."""
        speed, rate = self.track.pace() if self._arbiter else (math.inf, math.inf)
        if speed > _MOVING_SPEED or rate > _MOVING_RATE:
            self._freeze(self.track.part)

    def _freeze(self, part: Part) -> None:
        track, system = self.track, self.track.system
        track.screen(part).is_frozen = True
        if isinstance(system, RobotSystem) and self._arbiter is not None:
            if part.role == SAMPLE:
                Command(track.inputs).is_active = False
            coasting.stop_unmeasured(track, system, track.muted(part))
            if "yaw" in track.muted(part) and "px" not in track.muted(part):
                self._arbiter.doubt_heading(is_lost=track.screen(part).changes == 1)

    def findings(self) -> Iterator[tuple[str, Finding, float, float]]:
        """Yield each with its sensor, and the seconds since it first and last held."""
        now = self.track.now.time
        for (sensor, _), charge in self.state.charges.items():
            if finding := charge.told():
                yield sensor, finding, now - charge.first, now - charge.last
