"""A track: all that readings change, and the few operations by which a policy may change it."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from kf_estimator.core import Filter, FilterError, LostTrackWarning, MeasurementModel, Update
from kf_estimator.core.arrays import NO_MATRIX, Array, Indices
from kf_estimator.core.filters.gaussian import GaussianFilter
from kf_estimator.core.filters.mixture import GaussianSumFilter
from kf_estimator.core.filters.weighted import WeightedPointFilter
from kf_estimator.core.native import Layout, direct
from kf_estimator.core.rotations import Triple
from kf_estimator.fusion.problems import Problem
from kf_estimator.fusion.rows import Memory, Row
from kf_estimator.fusion.sensors.parts import Channel, Part
from kf_estimator.fusion.systems import alone
from kf_estimator.fusion.systems.base import System
from kf_estimator.fusion.systems.robot import RobotSystem
from kf_estimator.fusion.tracking import compassing, loop, state, steps
from kf_estimator.fusion.tracking.screening import Screen, screen
from kf_estimator.fusion.tracking.state import NOBODY, Heard, NativeTrack, Now
from kf_estimator.fusion.tracking.testimony import Fit, Testimony, testify, weigh
from kf_estimator.fusion.tracking.watches import FIRST_PERIOD
from kf_estimator.models import odometry, sensing

_HOST = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64, ctypes.c_double)


class Hypothesis(NamedTuple):
    mean: Array
    covariance: Array


class Measurement(NamedTuple):
    """What the loop has made of the row at which it stopped."""

    channel: Channel
    value: Array
    noise: Array
    arguments: tuple[float, ...]
    position: Triple


class Snapshot(NamedTuple):
    numbers: Array
    hosted: Filter | None


class Journal(Protocol):
    """Hears of each change that is not an update, as a smoother must."""

    routine: int
    state: int
    """Addresses, by which the loop tells it; a policy's change is told by the methods."""
    cross: Array
    """The covariance of the state after a change with that before it."""

    def before(self, mean: Array, covariance: Array) -> None: ...

    def after(self, mean: Array, covariance: Array) -> None: ...


class Track:
    def __init__(self, system: System) -> None:
        self.system, space, count = system, system.space, len(system.sensors) + 1
        parts = len(system.parts)
        shapes = [
            *((Now.WIDTH,), (count, Heard.WIDTH), (parts, system.memory_width)),
            *((parts, Screen.WIDTH), (2 * parts, Testimony.WIDTH), (system.field_count, Fit.WIDTH)),
            *((system.input_size,), (space.size,), (space.dimension, space.dimension)),
        ]
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        self._numbers = np.zeros(ends[-1])  # in one array, so that a snapshot is one copy
        views = list(map(np.reshape, np.split(self._numbers, ends[:-1]), shapes))
        now, self._heard, self._memories, self._screens, self.testimonies, self.fits = views[:6]
        self.inputs, self._mean, self._spread = views[6:]
        self.now, self.row = Now(now), np.zeros(system.row_width)
        self.now.standing_by = NOBODY
        Heard.column(self._heard, "deadline")[:] = state.NEVER
        Heard.column(self._heard, "period")[:] = FIRST_PERIOD
        self._z, self._update = np.zeros(system.record_width), np.zeros(system.record_width)
        self._u = np.zeros(system.input_size + system.row_width)
        self._journal: Journal | None = None
        self._interruption: BaseException | None = None
        self._host_failure = ""
        first = system.new_filter(system.mean, system.covariance)
        self._resident = first if isinstance(first, GaussianFilter) else None
        if self._resident is not None:
            self._resident.keep_in(self._mean, self._spread)
        self._set_filter(first)

    def _set_filter(self, new: Filter) -> None:
        self._filter, self.now.is_hosted = new, new is not self._resident

    # The loop.

    @functools.cached_property
    def _native(self) -> NativeTrack:
        self._host, resident, journal = _HOST(self._serve), self._resident, self._journal
        system, domain = self.system, self.system.process.domain
        has_travel = any(channel.travel for channel in system.channels)
        native = NativeTrack(
            parts=[part.address for part in system.native_parts],
            processes=[process.native(domain).address for process in system.processes],
            method=resident.method if resident else 0,
            restart=resident.restart_routine().address if resident and has_travel else 0,
            host=ctypes.cast(self._host, ctypes.c_void_p).value,
            journal=journal.routine if journal else 0,
            journal_state=journal.state if journal else 0,
            cross=journal.cross if journal else NO_MATRIX,
            now=self.now.numbers,
            heard=self._heard,
            memories=self._memories,
            screen=screen.address,
            screens=self._screens,
            testify=testify.address,
            testimonies=self.testimonies,
            weigh=weigh.address,
            fits=self.fits,
            inputs=self.inputs,
            mean=self._mean,
            spread=self._spread,
            row=self.row,
            z=self._z,
            u=self._u,
            update=self._update,
            kept_mean=self._mean.copy(),
            kept_spread=self._spread.copy(),
        )
        if not isinstance(system, RobotSystem):
            return native
        noise = [system.noise_sigmas.get(name, 0.0) ** 2 for name in ("yaw", "world_vx")]
        has_field = any(channel.kind is sensing.FIELD for channel in system.channels)
        return native.replace(
            constraint=system.constraint.index if system.constraint else 0,
            is_unaided=bool(system.unaided),
            least_sway=alone.SPEED**2,
            sway_weight=alone.SWAY_WEIGHT,
            level_field=has_field and compassing.level_field.address,
            judge_field=has_field and compassing.judge_field.address,
            stillness=system.stillness.index,
            stillness_noise=np.repeat(noise, 3),
            needs_input=system.robot.is_inertial,
        )

    @functools.cached_property
    def _run(self) -> Callable[[NativeTrack, Array, Array, int, int, int], int]:
        return direct(loop.run)

    def run(self, rows: Array, records: Array, start: int, end: int, until: int) -> int:
        """Return why the loop stopped; see `loop.run`."""
        stop = self._run(self._native, rows, records, start, end, until)
        if self._interruption is not None:
            error, self._interruption = self._interruption, None
            raise error
        return stop

    def adopt_system(self, system: System) -> None:
        """Go on under other noise and gates; the states must be the same."""
        self.system = system
        vars(self).pop("_native", None)

    def keep_journal(self, journal: Journal) -> None:
        self._journal = journal
        vars(self).pop("_native", None)

    def _serve(self, request: int, index: int, dt: float) -> int:
        """Step a filter that is not Gaussian, for the loop."""
        try:
            if request == steps.KEEP:
                self._kept = self._filter.copy()
            elif request == steps.UNDO:
                self._filter = self._kept
            elif request == steps.RESTART:
                part, size = self.system.native_parts[index], len(self.system.channel(index).travel)
                zeros = np.zeros(size), part.travel_coordinates, np.zeros((size, size))
                self._filter.restart(part.travel_places, *zeros)
            elif request == steps.PREDICT:
                self._predict(self.filter, index, dt)
            elif request == steps.MOMENTS:
                self._mean[:], self._spread[:] = self._filter.moments()
            else:
                record = self._fuse(self.filter, index, request == steps.FORCE).record
                self._update[: len(record)] = record
        except FilterError as error:
            self._host_failure = str(error)
            return 1
        except BaseException as error:  # it cannot cross compiled code
            self._interruption = error
            return 1
        return 0

    def _predict(self, estimator: Filter, process: int, dt: float) -> None:
        self.system.give_process(estimator, process)
        estimator.predict(dt, self._u[: len(self.inputs)].copy())
        if self._journal is not None:  # several hypotheses have no one gain to carry anything back
            self._journal.cross[:] = 0.0

    def _fuse(self, estimator: Filter, index: int, is_forced: bool) -> Update:
        channel = self.system.channel(index)
        size = len(self.inputs) + (3 + channel.argument_count if channel.kind else 0)
        model = channel.ungated if is_forced else channel.model
        given = model, self._z[: len(channel.used)].copy(), self._u[:size].copy()
        if not isinstance(estimator, WeightedPointFilter):
            return estimator.update(*given)
        recoveries = estimator.recoveries
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LostTrackWarning)  # health reports it
            update = estimator.update(*given)
        if estimator.recoveries > recoveries:
            self.remark(Problem.LOST_TRACK, "the filter started again near the measurement")
        return update

    def why_failed(self, *, in_update: bool) -> str:
        """Take the failed step once more, through the filter's own checks."""
        if self.now.is_hosted:
            return self._host_failure
        try:
            if in_update:
                self._fuse(self.filter.copy(), self.part.index, False)
            else:
                self._predict(self.filter.copy(), state.MOVING, self.now.failed_step)
        except FilterError as error:
            return str(error)
        return "it gave NaN or infinity"

    # Rewinding.

    def snapshot(self) -> Snapshot:
        hosted = None if self._filter is self._resident else self._filter.copy()
        return Snapshot(self._numbers.copy(), hosted)

    def restore(self, snapshot: Snapshot) -> None:
        self._numbers[:] = snapshot.numbers
        self._filter = snapshot.hosted.copy() if snapshot.hosted else self._resident or self._filter

    def become_preview_of(self, other: Track) -> None:
        """As a copy that will only be predicted, for which one hypothesis is enough."""
        self._numbers[:], hosted = other._numbers, other._filter
        if hosted is other._resident:
            self._filter = self._resident or hosted
        else:
            self._filter = (
                hosted.merged() if isinstance(hosted, GaussianSumFilter) else hosted.copy()
            )

    def shift_stamps(self, step: int) -> None:
        """Go on from here by a clock that has been set ahead by so much."""
        tables: list[tuple[type[Layout], Array]] = [(Now, self.now.numbers[None])]
        tables += [(Heard, self._heard), (Screen, self._screens), (Testimony, self.testimonies)]
        tables += [(part.memory, self._memories[part.index, None]) for part in self.system.parts]
        for layout, table in tables:
            for stamps in (table.view(np.int64)[:, place] for place in layout.stamps()):
                stamps[(stamps != 0) & (stamps != state.NEVER)] += step

    # What a policy may read.

    @property
    def filter(self) -> Filter:
        self._filter.time = self.now.time
        return self._filter

    def moments(self) -> Hypothesis:
        return Hypothesis(*self._filter.moments())

    def moments_of(self, names: Sequence[str]) -> tuple[Array, Array]:
        space, (mean, covariance) = self.system.space, self._filter.moments()
        variances = covariance.diagonal()[[space.index(name) for name in names]]
        return mean[[space.stored_index(name) for name in names]], variances

    def pace(self) -> tuple[float, float]:
        """Return a robot's speed, and its rate of turning."""
        system, (mean, covariance) = self.system, self._filter.moments()
        assert isinstance(system, RobotSystem)
        numbers, twist = np.empty(odometry.SIZE), system.twist.native(system.process.domain)
        direct(odometry.describe)(twist, mean, covariance, self.inputs, numbers)
        speed, rate = np.linalg.norm(numbers[odometry.TWIST :][:6].reshape(2, 3), axis=1)
        return float(speed), float(rate)

    @property
    def part(self) -> Part:
        """That of the row at which the loop stopped."""
        return self.system.parts[Row(self.row).part]

    def measurement(self) -> Measurement:
        channel = self.system.channel(Row(self.row).part)
        value, arguments = self._z[: len(channel.used)].copy(), channel.arguments_of(self.row)
        return Measurement(
            channel, value, channel.model.noise, tuple(arguments.tolist()), Row(self.row).position
        )

    def update(self) -> Update:
        return Update(self._update[: self.system.channel(Row(self.row).part).model.record_size])

    def memory(self, part: Part) -> Memory:
        return part.memory(self._memories[part.index])

    def screen(self, part: Part) -> Screen:
        return Screen(self._screens[part.index])

    def told(self, without: str = "") -> set[str]:
        """Name the states of which live sensors tell, with readings that are being fused."""
        told: set[str] = set()
        for sensor in (self.system.sensors[name] for name in self.live() if name != without):
            muted = {name for part in sensor.parts for name in self.muted(part)}
            told |= sensor.observes - muted if sensor.starts_estimate else set()
        return told

    def muted(self, part: Part) -> frozenset[str]:
        """Name the states of which a part is not heard, since it is frozen or set aside."""
        is_frozen, aside = self.screen(part).is_frozen, self.memory(part).aside
        if not isinstance(part, Channel):
            return self.system.sensors[part.sensor].observes if is_frozen else frozenset()
        if is_frozen or aside == 2 ** len(part.used) - 1:
            return part.observes
        return frozenset(name for k, name in enumerate(part.fields) if aside >> k & 1)

    def heard(self, sensor: str) -> Heard:
        return Heard(self._heard[self.system.numbers[sensor]])

    def _sensors_where(self, flags: Array) -> list[str]:
        return [
            name for name, flag in zip(self.system.sensors, flags.tolist(), strict=False) if flag
        ]

    def live(self) -> list[str]:
        readings, is_stale = (Heard.column(self._heard, name) for name in ("readings", "is_stale"))
        return self._sensors_where(readings * (1 - is_stale))

    def stale(self) -> list[str]:
        return self._sensors_where(Heard.column(self._heard, "is_stale"))

    def take_expired(self) -> list[str]:
        """Return, once, the sensors that have just gone stale."""
        flags = Heard.column(self._heard, "has_just_expired")
        names, flags[:] = self._sensors_where(flags), 0.0
        return names

    def next_deadline(self) -> int:
        """Return the first stamp from now on at which a sensor would go stale."""
        deadlines = Heard.column(self._heard, "deadline")
        return int(deadlines[deadlines > self.now.stamp].min())

    @property
    def standing_by(self) -> str:
        """The sensor that says the robot stands, if one does."""
        number = self.now.standing_by
        return "" if number == NOBODY else list(self.system.sensors)[number]

    # What a policy may do.

    def stand(self, sensor: str) -> None:
        """Freeze the pose on this sensor's word, or with none let it move again."""
        self.now.standing_by = self.system.numbers[sensor] if sensor else NOBODY

    def remark(self, problem: Problem, detail: str) -> None:
        self.system.surroundings.remarks[self.part.sensor, problem] = detail

    def pass_over(self) -> None:
        """Do not fuse the row at hand, of which a policy has taken what it could."""
        self.now.has_measurement, self.now.is_taken = False, True

    def fuse_again_without_gate(self) -> None:
        self.now.stage, self.now.is_forced = state.UPDATING, True

    def constrain(self, model: MeasurementModel) -> None:
        """Fuse a measurement of zero that comes from no sensor."""
        u = np.concatenate([self.inputs, np.zeros(self.system.row_width)])
        try:
            self.filter.update(model, np.zeros(model.space.size), u)
        except FilterError as error:
            self.remark(Problem.MODEL_ERROR, str(error))

    def restart(self, stored: Indices, values: Array, coordinates: Indices, block: Array) -> None:
        """Give some states new values, and a covariance that is independent of the others."""
        with self._forgetting(coordinates):
            self._filter.restart(stored, values, coordinates, block)

    def restart_named(self, names: Sequence[str], values: Array, variances: Array) -> None:
        space = self.system.space
        stored, coordinates = (
            np.array([find(name) for name in names], int)
            for find in (space.stored_index, space.index)
        )
        self.restart(stored, values, coordinates, np.diag(variances))

    def detach(self, names: Sequence[str], added: Sequence[float] = ()) -> None:
        """Make some states independent of the others, and add to their variances."""
        if names and not self.now.is_seeking:
            coordinates = np.array(list(map(self.system.space.index, names)))
            block = self._filter.moments()[1][np.ix_(coordinates, coordinates)]
            block += np.diag(added or [0.0] * len(names))
            self.restart(coordinates[:0], np.zeros(0), coordinates, block)

    def replace(self, found: Sequence[Hypothesis], weights: Array | None = None) -> None:
        """Start from one hypothesis under the configured filter, or try several side by side."""
        system = self.system
        with self._forgetting(slice(None)):
            self.now.is_seeking = len(found) > 1
            new: Filter
            if len(found) > 1:  # without resampling, which could drop the true one before it shows
                new = bank = GaussianSumFilter(system.process, system.mean, system.covariance)
                means, covariances = map(np.array, zip(*found, strict=True))
                bank.set_hypotheses(
                    means, covariances, np.ones(len(found)) if weights is None else weights
                )
            else:
                new = self._resident or system.new_filter(system.mean, system.covariance)
                new.set_moments(*found[0])
            self._set_filter(new)

    def hypotheses(self) -> tuple[list[Hypothesis], Array]:
        """Return copies of those that are being tried, with their weights."""
        bank = self._filter
        if not (self.now.is_seeking and isinstance(bank, GaussianSumFilter)):
            return [self.moments()], np.ones(1)
        return list(map(Hypothesis, bank.means.copy(), bank.covariances.copy())), bank.weights

    def variances_within_hypotheses(self) -> Array:
        assert isinstance(self._filter, GaussianSumFilter)
        return np.asarray(
            self._filter.weights @ self._filter.covariances.diagonal(axis1=1, axis2=2)
        )

    @property
    def has_particles(self) -> bool:
        return isinstance(self._filter, GaussianSumFilter)

    def merge_particles(self) -> None:
        if isinstance(self._filter, GaussianSumFilter):
            self._filter = self._filter.merged()

    @contextlib.contextmanager
    def _forgetting(self, coordinates: Indices | slice) -> Iterator[None]:
        if self._journal is not None:
            self._journal.before(*self._filter.moments())
            self._journal.cross[coordinates] = 0.0
        yield
        if self._journal is not None:
            self._journal.after(*self._filter.moments())
