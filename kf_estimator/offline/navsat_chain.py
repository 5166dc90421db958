"""robot_localization's GNSS chain in a replay: fixes become the filter's odometry/gps."""

from __future__ import annotations

import contextlib

from kf_estimator.files import InputError
from kf_estimator.fusion.estimate import RobotEstimate
from kf_estimator.fusion.navsat import NavsatSettings, NavsatTransform
from kf_estimator.fusion.problems import Problem
from kf_estimator.fusion.readings import PoseReading
from kf_estimator.messages import decoding, names
from kf_estimator.messages.decoding import MalformedMessageError
from kf_estimator.messages.navsat import gps_odometry
from kf_estimator.messages.pipeline import Input, Output, Pipeline, Receiver
from kf_estimator.offline.bags import Bag


class NavsatChain:
    """The remappings are in a launch file that we do not have, so topics are found by type."""

    @classmethod
    def connect(cls, bag: Bag, pipeline: Pipeline, settings: NavsatSettings) -> NavsatChain | None:
        """Return None if the filter does not use the chain, or the bag holds only its result."""
        fed = [source for source in pipeline.inputs if source.topic.endswith("odometry/gps")]
        fix = _likeliest(bag, names.FIX, ["gps/fix", "fix"])
        return cls(bag, pipeline, settings, fed[0], fix) if fed and fix else None

    def __init__(
        self, bag: Bag, pipeline: Pipeline, settings: NavsatSettings, source: Input, fix: str
    ) -> None:
        self.source, self._pipeline = source, pipeline
        self._navsat = NavsatTransform(settings, pipeline.estimator.frames)
        self._feed = pipeline.receiver(source, names.ODOMETRY, bytes)
        self.receivers: dict[str, Receiver] = {fix: self._take_fix}
        if not (settings.use_odometry_yaw or settings.wait_for_datum):
            own = [each.topic for each in pipeline.inputs if each.types == (names.IMU,)]
            imu = _likeliest(bag, names.IMU, [*own, "imu", "imu/data"])
            if imu is None:
                raise InputError(f"{bag.path}: navsat_transform needs an IMU, or use_odometry_yaw")
            self.receivers[imu] = self._take_imu

    def _take_imu(self, data: bytes, now: int) -> None:
        if self._navsat.datum is None:
            with contextlib.suppress(MalformedMessageError):  # the filter's own sensor counts it
                self._navsat.add_imu(decoding.imu(data))

    def _take_fix(self, data: bytes, now: int) -> None:
        estimator, name = self._pipeline.estimator, self.source.sensor
        try:
            odometry = gps_odometry(self._navsat, data)
        except MalformedMessageError as error:
            estimator.drop(name, Problem.MALFORMED, str(error))
            return
        if odometry is not None:
            self._feed(odometry, now)
        elif waiting := self._navsat.waiting_for():
            estimator.note(
                Problem.NO_DATA, f"navsat_transform waited for {', '.join(waiting)}", name
            )
        for frame in self._navsat.missing_frames:
            estimator.note(Problem.NO_TRANSFORM, f"taking {frame} to be at the base", name)

    def hear(self, output: Output) -> None:
        estimate, settings = output.estimate, self._pipeline.settings
        assert isinstance(estimate, RobotEstimate)
        pose = estimate.stamp, estimate.position, estimate.orientation
        self._navsat.add_odometry(PoseReading(*pose, None, settings.world, settings.base_frame))


def _likeliest(bag: Bag, kind: str, endings: list[str]) -> str | None:
    topics = [name for name, topic in bag.topics.items() if topic.type == kind]
    topics = [name for name in topics if not name.endswith("gps/filtered")]
    for ending in endings:
        if named := [name for name in topics if name.endswith("/" + ending.lstrip("/"))]:
            return min(named, key=len)
    if len(topics) > 1:
        raise InputError(f"{bag.path}: it is unclear which of {topics} navsat_transform reads")
    return topics[0] if topics else None
