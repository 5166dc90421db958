"""What a message says of its own validity, by the comments of its definition."""

import math

import pytest
from helpers import SECOND, at, estimator, feed, findings, imu, pose, times
from rclpy.serialization import serialize_message
from sensor_msgs.msg import NavSatFix, NavSatStatus, Range

from kf_estimator import Datum, Transform, make_settings
from kf_estimator.fusion.frames import FrameTree
from kf_estimator.fusion.navsat import NavsatSettings, NavsatTransform
from kf_estimator.fusion.problems import Unusable
from kf_estimator.messages import decoding, names
from kf_estimator.messages.pipeline import Pipeline
from kf_estimator.offline import recording


def test_only_the_status_no_fix_is_no_fix():
    fixes = (NavSatFix(status=NavSatStatus(status=status)) for status in (-2, -1, 0, 2))
    assert [decoding.fix(serialize_message(each)).has_fix for each in fixes] == [
        True,
        False,
        True,
        True,
    ]


def test_a_range_outside_its_stated_limits_is_discarded():
    def read(value, least=0.5, most=40.0):
        return decoding.distance(
            serialize_message(Range(min_range=least, max_range=most, range=value))
        ).range

    assert [read(0.5), read(40.0), read(99.0, 0.0, 0.0)] == [0.5, 40, 99]
    for value in (0.25, 41.0, math.inf):
        with pytest.raises(Unusable, match=r"outside 0\.5 to 40"):
            read(value)


@pytest.mark.parametrize(("is_flat", "height"), [(True, 0.0), (False, -520.0)])
def test_zero_altitude_holds_for_the_utm_transform(is_flat, height):
    navsat = NavsatTransform(NavsatSettings(zero_altitude=is_flat), FrameTree())
    navsat.set_datum(Datum(48.0, 11.0, 520.0), 0.0)
    assert navsat.grid()[1].translation[2] == pytest.approx(height)


def test_a_broadcaster_that_fell_silent_is_named():
    ours = estimator(sensors={"gyro": {"type": "imu"}})
    for t in times(10, 10):
        if t <= 5:
            ours.frames.add("base_link", "head", Transform(), at(t))
        feed(ours, "gyro", [imu(t, (0.0, 0.0, 0.1), frame="head")])
        assert ("old transform" in findings(ours)) == (t >= 8)
    assert findings(ours)["old transform"] == "base_link -> head is 5 s old"


def test_a_kept_pose_is_taken_as_current_only_if_it_is_too_old_for_its_stamp():
    pipeline = Pipeline(make_settings({"sensors": {"amcl": {"type": "pose", "topic": "pose"}}}))
    receive = pipeline.latched_receiver(pipeline.inputs[0], names.POSE_WITH_COVARIANCE)
    receive(recording.serialize(pose(-1))[1], at(0))
    assert "latched pose" not in findings(pipeline.estimator, "amcl")
    receive(recording.serialize(pose(-600, (7.0, 0.0, 0.0)))[1], at(1))
    assert pipeline.step(at(1) + SECOND // 100).estimate.position[0] == pytest.approx(7, abs=0.1)
    assert findings(pipeline.estimator, "amcl")["latched pose"] == "601 s old"
