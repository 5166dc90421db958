"""A track with its policies: it runs the loop, and hands each stop to the one that decides it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

from kf_estimator.core import InteractingMultipleModel
from kf_estimator.core.arrays import NO_MATRIX, Array
from kf_estimator.fusion.estimate import Estimate, RobotEstimate
from kf_estimator.fusion.policies import coasting, standing
from kf_estimator.fusion.policies.arbitrating import Arbiter
from kf_estimator.fusion.policies.locating import Locator
from kf_estimator.fusion.policies.orienting import Orienter
from kf_estimator.fusion.policies.policy import Policy
from kf_estimator.fusion.policies.recovery import Recovery
from kf_estimator.fusion.policies.reviewing import Reviewer
from kf_estimator.fusion.policies.swinging import Swinger
from kf_estimator.fusion.problems import Finding, Problem
from kf_estimator.fusion.sensors.parts import Channel
from kf_estimator.fusion.systems.base import System
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.fusion.tracking import state
from kf_estimator.fusion.tracking.track import Snapshot, Track
from kf_estimator.models.layouts import Command

_GO_ON = -1


class Checkpoint(NamedTuple):
    track: Snapshot
    policies: list[object]


class Navigator:
    """For a user's own model, which has no pose to find and no motion to stop."""

    def __init__(self, system: System) -> None:
        self.track = Track(system)
        self.reviewer = Reviewer(self.track)
        self._policies: list[Policy] = [self.reviewer]
        self._decisions: dict[int, Callable[[], object]] = {
            state.DEADLINE: self.track.take_expired,
            state.FAILURE: self._explain_failure,
            state.REVIEW: lambda: self.reviewer.review(),
            state.REPEAT: lambda: self.reviewer.judge_repeat(),
        }

    def take(self, rows: Array, records: Array, start: int, end: int, until: int = 0) -> None:
        """Fuse these rows and write their records; then predict `until` a later stamp."""
        while stop := self.track.run(rows, records, start, end, until):
            if decide := self._decisions.get(stop):
                decide()
            start = _GO_ON

    def advance(self, stamp: int) -> None:
        self.take(NO_MATRIX, NO_MATRIX, _GO_ON, 0, stamp)

    def shift_stamps(self, step: int) -> None:
        self.track.shift_stamps(step)

    def _explain_failure(self) -> None:
        self.track.remark(Problem.MODEL_ERROR, self.track.why_failed(in_update=True))

    def failure(self) -> Finding | None:
        """Say why the last prediction could not be made."""
        if not self.track.now.failed_step:
            return None
        return Finding(Problem.MODEL_ERROR, self.track.why_failed(in_update=False))

    def estimate(self) -> Estimate:
        belief = self.track.filter
        estimate = self.estimate_maker()(*belief.moments())
        if names := self.track.system.modes:
            assert isinstance(belief, InteractingMultipleModel)
            estimate.modes = dict(zip(names, belief.probabilities.tolist(), strict=True))
        return estimate

    def estimate_maker(self) -> Callable[[Array, Array], Estimate]:
        """Return what makes the present estimate from a mean and a covariance."""
        return functools.partial(Estimate, self.track.now.stamp, self.track.system)

    def adopt_system(self, system: System) -> None:
        self.track.adopt_system(system)

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(self.track.snapshot(), [policy.state for policy in self._policies])

    def restore(self, checkpoint: Checkpoint) -> None:
        self.track.restore(checkpoint.track)
        for policy, kept in zip(self._policies, checkpoint.policies, strict=True):
            policy.state = kept

    def become_preview_of(self, other: Navigator) -> None:
        self.track.become_preview_of(other.track)
        for ours, theirs in zip(self._policies, other._policies, strict=True):
            ours.state = theirs.state


class RobotNavigator(Navigator):
    def __init__(self, system: RobotSystem) -> None:
        super().__init__(system)
        track, self._system = self.track, system
        self._locator = locator = Locator(track, system)
        self._recovery = recovery = Recovery(track, system, locator)
        self._arbiter = Arbiter(track, system, locator, recovery)
        orienter, self._swinger = Orienter(track, system, locator), Swinger(track, system)
        self.reviewer = Reviewer(track, self._arbiter, orienter)
        self._policies = [locator, recovery, self._arbiter, orienter, self._swinger, self.reviewer]
        self._decisions |= {
            state.JUMP: recovery.follow_jump,
            state.DISTURBANCE: recovery.accept_new_field,
            state.REVIEW: self._review,
            state.BLOW: recovery.allow_for_blow,
            state.DEADLINE: lambda: coasting.do_without(track, self._system, track.take_expired()),
            state.RETURN: recovery.resume,
            state.DOUBT: recovery.judge,
            state.WATCHED: self._look,
            state.ORIGIN: locator.tie_source,
            state.SEARCH: locator.review_search,
            state.GIVEN: self._take_given_pose,
            state.STAND: lambda: standing.stand(track, self._system),
            state.WAKE: lambda: standing.wake(track, self._system),
            state.CONTRADICTION: lambda: standing.wake(track, self._system),
        }

    def _take_given_pose(self) -> None:
        self._locator.take_given_pose()
        self.reviewer.state = self.reviewer.state._replace(doubts={}, astray=(0.0, 0.0))

    def _review(self) -> None:
        self._swinger.review()
        self.reviewer.review()

    def _look(self) -> None:
        track, part = self.track, self.track.part
        if isinstance(part, Channel) and track.now.is_back:
            if part.anchors and "px" in part.observes:
                self._recovery.return_from_outage()
            else:
                coasting.end_silence(track, self._system, part.observes)
        self._locator.look()

    def shift_stamps(self, step: int) -> None:
        super().shift_stamps(step)
        self._recovery.start_afresh()

    def estimate_maker(self) -> Callable[[Array, Array], Estimate]:
        now, inputs = self.track.now, self.track.inputs.copy()
        if now.standing_by != state.NOBODY and not self._system.unaided:
            Command(inputs).is_active = False
        unknown = self._system.sought - self._locator.state.known
        given = now.stamp, self._system, inputs, unknown
        return functools.partial(RobotEstimate, *given, doubts=self.reviewer.state.doubts)

    def adopt_system(self, system: System) -> None:
        assert isinstance(system, RobotSystem)
        super().adopt_system(system)
        self._system = system
        for policy in self._policies:
            if hasattr(policy, "system"):
                policy.system = system


def navigator_for(system: System) -> Navigator:
    return RobotNavigator(system) if isinstance(system, RobotSystem) else Navigator(system)
