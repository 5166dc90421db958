"""Acting on disputes: the odd sensor is set aside; without one, the covariance owns up."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kf_estimator.core import rotations as rot
from kf_estimator.fusion.judging import plausibility
from kf_estimator.fusion.judging.comparing import LONGEST_HISTORY, Check, ends, find_checks
from kf_estimator.fusion.judging.disputes import Dispute, Disputes, carried_on, find_odd
from kf_estimator.fusion.judging.plausibility import Observation
from kf_estimator.fusion.judging.witnesses import (
    TURN,
    Calibration,
    History,
    Witness,
    find_witnesses,
    take_review,
)
from kf_estimator.fusion.judging.wording import describe
from kf_estimator.fusion.policies import anchoring, coasting, standing
from kf_estimator.fusion.policies.locating import Locator
from kf_estimator.fusion.policies.policy import Policy
from kf_estimator.fusion.policies.recovery import Recovery
from kf_estimator.fusion.problems import Finding, Problem
from kf_estimator.fusion.sensors.parts import Channel
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.fusion.tracking.track import Track
from kf_estimator.models import fields

_KNOWN_HEADING, _LOST_HEADING, _ANY_ANGLE = 0.3, 0.7, 1.8
_UNSEEN = 3  # reviews in which a fault may have taught the calibration before it showed
_LEAST_RATE_SIGMA = 0.5
_POSE_OF = dict(zip(fields.TWIST, fields.POSE, strict=True))


class Hearing(NamedTuple):
    history: History
    disputes: Disputes
    odd: Mapping[int, Witness]
    owned: Mapping[str, float]
    """By quantity, the error that has added up and is in the covariance."""


class Ruling(NamedTuple):
    observations: list[Observation]
    since: float | None
    """When the earliest fault began that still spoils the estimate, or has just been traced."""
    is_traced: bool
    doubt: float
    """The variance by which the position may be off, while what places the robot is in dispute."""


class Arbiter(Policy):
    state: Hearing

    def __init__(
        self, track: Track, system: RobotSystem, locator: Locator, recovery: Recovery
    ) -> None:
        self.track, self.system, self._locator, self._recovery = track, system, locator, recovery
        self._witnesses = list(find_witnesses(system))
        self._checks = list(find_checks(self._witnesses, system.compasses))
        self.state = Hearing((), {}, {}, {})

    def rule(self, calibration: Calibration) -> Ruling:
        track, checks, old = self.track, self._checks, self.state
        review = take_review(track, self._witnesses, old.history, calibration)
        history = (*old.history[1 - LONGEST_HISTORY :], review)
        disputes = carried_on(checks, old.disputes, history)
        if ended := [old.disputes[index] for index in old.disputes.keys() - disputes.keys()]:
            # Longer spans would find the fault again, now that it is over.
            history = history[-2 * max(each.span for each in (*disputes.values(), *ended)) - 2 :]
        odd = find_odd(checks, disputes, history, lambda w: plausibility.repeating(track, w.part))
        odd = {k: w for k, w in old.odd.items() if k in disputes} | odd
        # Whoever is found out in one dispute is taken to be the cause of its others.
        for index in disputes.keys() - odd.keys():
            pair = checks[index].first.slot, checks[index].second.slot
            if culprit := next((w for w in odd.values() if w.slot in pair), None):
                odd[index] = culprit
        self.state = old._replace(history=history, disputes=disputes, odd=odd)
        known = {(checks[k].quantity, witness.slot) for k, witness in old.odd.items()}
        traced = [
            k for k in odd if (checks[k].quantity, odd[k].slot) not in known and self._mask(k)
        ]
        if odd or old.odd:
            self._set_aside(traced)
        unfused = list(plausibility.unfused_motion(self.system, self._witnesses, history))
        unsettled = [k for k in disputes if k not in odd or not isinstance(odd[k].part, Channel)]
        # A wider filter would follow what places the robot, and so decide for that side.
        placing = [k for k in unsettled if checks[k].first.is_global or checks[k].second.is_global]
        doubt = max(map(self._gap, placing), default=0.0) ** 2
        speed = max((each.strength for each in unfused), default=0.0)
        self._own_up([index for index in unsettled if index not in placing], speed)
        seen = [each for index in disputes for each in self._observations(index)]
        seen += [] if disputes else unfused
        seen += plausibility.wrong_gravity(self.system, self._witnesses, history)
        began = [disputes[index].began for index in (*traced, *unsettled)]
        return Ruling(seen, min(began, default=None), disputes.keys() == odd.keys(), doubt)

    def _gap(self, index: int) -> float:
        """Return the metres by which the two sides of a dispute may have parted."""
        span, (first, second, _, seconds), began, *_ = self.state.disputes[index]
        lasted = min(self.track.now.time - began, self.system.config.recovery_time + 2 * span)
        if self._checks[index].quantity in fields.VELOCITY:
            return abs(first - second) / seconds * lasted
        return min(abs(first - second), 1.0) * self._speed() * lasted

    def _observations(self, index: int) -> list[Observation]:
        check, dispute, odd = (
            self._checks[index],
            self.state.disputes[index],
            self.state.odd.get(index),
        )
        text = describe(check, dispute, self.state.history, odd) if self._is_shown(dispute) else ""
        sensors = [odd.sensor] if odd else list({check.first.sensor: 0, check.second.sensor: 0})
        problem = Problem.SET_ASIDE if odd and isinstance(odd.part, Channel) else Problem.DISAGREES
        if check.first.sensor == check.second.sensor:
            problem = Problem.CONTRADICTS
        first, second, allowed, _ = dispute.amounts
        # A ratio is best told where even the smaller of the two is large.
        strength = (min(abs(first), abs(second)) + 0.01 * abs(first - second)) / allowed
        return [
            Observation(name, Finding(problem, text), strength if text else -1.0)
            for name in sensors
        ]

    def _is_shown(self, dispute: Dispute) -> bool:
        return dispute.shown_at == self.track.now.time

    def _mask(self, index: int) -> int:
        """A wrong rate costs a sensor that field. Wheels that slip are wrong in all of theirs."""
        part, quantity = self.state.odd[index].part, self._checks[index].quantity
        if not isinstance(part, Channel):  # the inertial model cannot do without its IMU
            return 0
        names = quantity, _POSE_OF.get(quantity)
        own = sum(1 << k for k, name in enumerate(part.fields) if name in names)
        return own if own and quantity not in fields.VELOCITY else 2 ** len(part.used) - 1

    def _set_aside(self, traced: list[int]) -> None:
        track, system, masks = self.track, self.system, dict[int, int]()
        for index, witness in self.state.odd.items():
            masks[witness.part.index] = masks.get(witness.part.index, 0) | self._mask(index)
        for part in system.channels:
            before, track.memory(part).aside = track.muted(part), masks.get(part.index, 0)
            if before - track.muted(part):
                coasting.end_silence(track, system, part.observes)
            elif track.muted(part) - before:
                if track.standing_by == part.sensor:
                    standing.wake(track, system)
                coasting.stop_unmeasured(track, system, track.muted(part))
        earliest_last = sorted(traced, key=lambda index: -self.state.disputes[index].began)
        for index in {self._checks[k].quantity: k for k in earliest_last}.values():
            self._undo_harm(self._checks[index], self.state.disputes[index], self.state.odd[index])

    def _undo_harm(self, check: Check, dispute: Dispute, odd: Witness) -> None:
        """Take back what the odd sensor has taught, as far as the others' word allows."""
        track, history = self.track, self.state.history
        start = max(sum(each.time < dispute.began for each in history) - 1, 0)
        self._restore(history[max(start - _UNSEEN, 0)].calibration)
        self._recovery.start_afresh()
        first, second, _, seconds = dispute.amounts
        error = abs(first - second)
        if check.quantity != "yaw":
            error *= min(history[-1].time - history[start].time, 4 * seconds) / seconds
        muted = track.muted(odd.part) - self.system.held
        moving = [name for name in self.system.robot.moving_states if name in muted]
        # From a false rate, the next sound reading would seem to tell of its sensor's scale.
        values = track.moments_of(moving)[0] * [
            name not in fields.ANGULAR_VELOCITY for name in moving
        ]
        sigma = max(abs(first - second) / seconds, _LEAST_RATE_SIGMA)
        track.restart_named(moving, values, np.full(len(moving), sigma**2))
        if track.now.is_seeking:  # among headings that the fault has already turned
            if check.quantity == "vyaw" and error > _LOST_HEADING:
                self.doubt_heading(is_lost=True)
            return
        sound = check.first if odd is check.second else check.second
        if check.quantity in ("vyaw", "yaw") and not odd.is_place:
            gives_heading = "yaw" in track.muted(odd.part)
            if gives_heading or not self._turn_back(sound, start, error):
                self.doubt_heading(error, is_lost=error > _LOST_HEADING)
        elif not odd.is_global:
            self._widen({check.quantity: error**2})

    def _restore(self, calibration: Calibration) -> None:
        """What was implausible even then returns to its prior."""
        kept = dict(calibration)
        for name, state, prior, _ in plausibility.implausible_states(self.track, calibration):
            kept[f"{name}.{state}"] = prior.value, prior.sigma
        values, sigmas = np.reshape(list(kept.values()), (-1, 2)).T
        self.track.restart_named(list(kept), values.copy(), sigmas**2)

    def _turn_back(self, sound: Witness, start: int, error: float) -> bool:
        """Go from the heading before the fault by a sound witness's turn, if both are known."""
        track, history, robot = self.track, self.state.history, self.system.robot
        both = TURN in sound.axes and ends(history, start, len(history) - 1, sound)
        is_known = (
            history[start].yaw_variance < _KNOWN_HEADING**2 or "yaw" not in self.system.sought
        )
        if not (both and is_known):
            return False
        one, wanted = track.moments(), both[1].totals[TURN] - both[0].totals[TURN]
        attitude = robot.pose(one.mean)[1]
        turn = rot.about_z(history[start].yaw + wanted - rot.heading(attitude))
        robot.set_attitude(*one, rot.compose(turn, attitude))
        variance = history[start].yaw_variance + (_KNOWN_HEADING * min(error, 1.0) / 3) ** 2
        anchoring.loosen(one.covariance, [self.system.space.index("yaw")], np.full(1, variance))
        track.replace([one])
        self._widen({"vx": (min(error, 2.0) * self._speed() * (len(history) - start) / 2) ** 2})
        return True

    def doubt_heading(self, error: float = 0.3, *, is_lost: bool) -> None:
        """Let what places the robot find its heading anew, after a sensor has misled it."""
        told = self.track.told()
        if is_lost and "px" in told and "yaw" not in told and self.system.finds_heading:
            self._locator.forget([*filter(self.system.sought.__contains__, fields.POSITION), "yaw"])
        else:
            self._widen(
                {
                    "vyaw": min(error, _ANY_ANGLE) ** 2,
                    "vx": (3 * min(error, 1.0) * self._speed()) ** 2,
                }
            )

    def _own_up(self, unsettled: list[int], unfused_speed: float) -> None:
        """Let the sigma grow as the difference between the sensors adds up."""
        history, owned = self.state.history, self.state.owned
        elapsed = history[-1].time - history[max(-2, -len(history))].time
        gains = {"vy": unfused_speed * (elapsed if "vy" in owned else 4.0)} if unfused_speed else {}
        for index in unsettled:
            quantity, dispute = self._checks[index].quantity, self.state.disputes[index]
            first, second, _, seconds = dispute.amounts
            share = elapsed / seconds if quantity in owned else 2.0
            gain = abs(first - second) * share * (self._is_shown(dispute) and quantity != "yaw")
            gains[quantity] = max(gains.get(quantity, 0.0), gain)
        if not (gains or owned):
            return
        if owned.get("vyaw", 0.0) > _LOST_HEADING and "vyaw" in gains:  # it may be going anywhere
            gains["vx"] = max(gains.get("vx", 0.0), self._speed() * elapsed)
        is_held = "px" in self.track.told()  # and so corrected as fast as the error comes
        before = {name: 0.0 if is_held else owned.get(name, 0.0) for name in gains}
        after = {
            name: min(before[name] + gain, math.inf if name in fields.VELOCITY else _ANY_ANGLE)
            for name, gain in gains.items()
        }
        self._widen({name: after[name] ** 2 - before[name] ** 2 for name in gains})
        self.state = self.state._replace(owned=after)

    def _widen(self, variances: Mapping[str, float]) -> None:
        """Add to the variance of what these rates add up to."""
        added: dict[str, float] = {}
        for rate, variance in variances.items():
            for name in ("px", "py") if rate in ("vx", "vy") else (_POSE_OF.get(rate, rate),):
                if variance and self.system.robot.has(name):
                    added[name] = added.get(name, 0.0) + variance
        if added:  # together, so that the heading's doubt keeps spreading to the position
            names = list(dict.fromkeys([*added, "px", "py", "yaw"]))
            self.track.detach(names, [added.get(name, 0.0) for name in names])

    def _speed(self) -> float:
        return self.track.pace()[0]
