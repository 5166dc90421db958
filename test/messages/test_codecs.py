"""Our codecs against rclpy's and rosbags' on generated messages, and against malformed bytes."""

import contextlib
import struct

import numpy as np
import pytest
from helpers import estimator, feed, imu, pose, quaternion
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from rclpy.serialization import deserialize_message, serialize_message
from rosbags.typesys import Stores, get_typestore

import kf_estimator as kf
from kf_estimator.fusion.problems import Unusable
from kf_estimator.messages import decoding, encoding, names
from kf_estimator.messages.paths import FieldPicker
from kf_estimator.offline.outputs import standard_types
from kf_estimator.offline.recording import serialize
from kf_estimator.ros.inbox import message_class

NUMBER, SINGLE = st.floats(allow_nan=False), st.floats(allow_nan=False, width=32)
STAMP, FRAME = st.integers(0, 2**31 * 10**9 - 1), st.text("abc/_é", max_size=12)
THREE, FOUR, NINE, MANY = (st.tuples(*[NUMBER] * n) for n in (3, 4, 9, 36))
POSE = st.builds(kf.PoseReading, STAMP, THREE, FOUR, MANY, FRAME, st.just(""))
TWIST = st.builds(kf.TwistReading, STAMP, THREE, THREE, MANY, FRAME)
READINGS = st.one_of(
    POSE,
    TWIST,
    st.builds(
        lambda p, t: kf.OdometryReading(
            p.stamp, p._replace(child_frame=t.frame), t._replace(stamp=p.stamp)
        ),
        POSE,
        TWIST,
    ),
    st.builds(kf.ImuReading, STAMP, THREE, THREE, FOUR, NINE, NINE, NINE, FRAME),
    st.builds(kf.PointReading, STAMP, THREE, st.none(), FRAME, st.just("")),
    st.builds(kf.GnssReading, STAMP, *[NUMBER] * 3, NINE, FRAME, st.booleans(), *[st.none()] * 2),
    st.builds(kf.MagneticReading, STAMP, THREE, NINE, FRAME),
    st.builds(kf.RangeReading, STAMP, FRAME, SINGLE, SINGLE),
    st.builds(kf.PressureReading, STAMP, NUMBER, NUMBER, FRAME),
)
ALL_DECODERS = [*decoding.DECODERS.values(), decoding.transforms, decoding.time]


@settings(max_examples=300)
@given(READINGS)
def test_we_read_what_rosbags_and_rclpy_write(reading):
    kind, data = serialize(reading)
    store = standard_types()
    big_endian = bytes(
        store.serialize_cdr(store.deserialize_cdr(data, kind), kind, little_endian=False)
    )
    from_rclpy = serialize_message(deserialize_message(data, message_class(kind)))
    assert [decoding.DECODERS[kind](each) for each in (data, big_endian, from_rclpy)] == [
        reading
    ] * 3


@given(FRAME)
def test_the_types_without_a_covariance_as_rclpy_writes_them(frame):
    def decoded(kind, change):
        message = message_class(kind)()
        if hasattr(message, "header"):
            message.header.frame_id = frame
        change(message)
        return decoding.DECODERS[kind](serialize_message(message))

    assert decoded(names.POSE, lambda m: setattr(m.pose.position, "y", 2.0)) == kf.PoseReading(
        0, (0, 2, 0), (0, 0, 0, 1), None, frame
    )
    assert decoded(names.TWIST, lambda m: setattr(m.twist.angular, "x", 2.0)) == kf.TwistReading(
        0, (0, 0, 0), (2, 0, 0), None, frame
    )
    assert decoded(names.UNSTAMPED_TWIST, lambda m: setattr(m.linear, "z", 2.0)).linear == (0, 0, 2)
    assert decoded(names.QUATERNION, lambda m: setattr(m.quaternion, "z", 2.0)).orientation == (
        0,
        0,
        2,
        1,
    )


def test_humbles_range_has_no_variance():
    store = get_typestore(Stores.ROS2_HUMBLE)
    header = store.types["std_msgs/msg/Header"](
        store.types["builtin_interfaces/msg/Time"](1, 2), "b1"
    )
    data = bytes(
        store.serialize_cdr(store.types[names.RANGE](header, 0, 0.1, 0.0, 9.0, 4.5), names.RANGE)
    )
    assert decoding.distance(data) == kf.RangeReading(10**9 + 2, "b1", 4.5, 0.0)


@pytest.fixture(scope="module")
def estimate():
    ours = estimator(
        model="rigid_body",
        sensors={"pose": {"type": "pose"}, "imü": {"type": "imu", "estimate": ["bias"]}},
    )
    ours.add("pose", pose(0, (1, 2, 3), quaternion(0.1, 0.2, 0.3)))
    return feed(ours, "imü", [imu(0.5, (0.1, 0.2, 0.3))])


def both_readers(data, kind):
    return deserialize_message(data, message_class(kind)), standard_types().deserialize_cdr(
        data, kind
    )


def xyz(vector):
    return vector.x, vector.y, vector.z


@settings(max_examples=40)
@given(frame=FRAME, child=FRAME)
def test_rclpy_and_rosbags_read_what_we_write(estimate, frame, child):
    for m in both_readers(encoding.odometry(estimate, frame, child), names.ODOMETRY):
        assert (m.header.stamp.nanosec, m.header.frame_id, m.child_frame_id) == (
            5 * 10**8,
            frame,
            child,
        )
        assert (xyz(m.pose.pose.position), m.pose.pose.orientation.w) == (
            estimate.position,
            estimate.orientation[3],
        )
        assert xyz(m.twist.twist.angular) == estimate.angular_velocity
        assert_array_equal(m.pose.covariance, estimate.covariance[:6, :6].ravel())
        assert_array_equal(m.twist.covariance, estimate.covariance[6:12, 6:12].ravel())
    for m in both_readers(
        encoding.acceleration(estimate, frame, (1, 2, 3), (4, 5, 6)), names.ACCELERATION
    ):
        assert (xyz(m.accel.accel.angular), m.accel.covariance[35]) == ((1, 2, 3), 6)
    for m in both_readers(encoding.fix(1, frame, (48, 11, 5), np.eye(3)), names.FIX):
        assert (m.latitude, m.altitude, m.position_covariance[8], m.position_covariance_type) == (
            48,
            5,
            1,
            3,
        )
    for m in both_readers(encoding.state(estimate, frame), names.JOINT_STATE):
        assert (tuple(m.name), list(m.position), list(m.effort)) == (
            estimate.names,
            list(estimate.values),
            list(estimate.sigmas),
        )
    for m in both_readers(encoding.covariance(estimate, frame), names.JOINT_TRAJECTORY):
        assert_array_equal([list(point.positions) for point in m.points], estimate.covariance)
    edges = [(frame, child, kf.Transform((1, 2, 3)), 7), (child, "x", kf.Transform((4, 5, 6)), 8)]
    read, other = both_readers(encoding.transforms(edges), names.TF)
    assert xyz(other.transforms[1].transform.translation) == (4, 5, 6)
    assert decoding.transforms(serialize_message(read)) == edges


@settings(max_examples=150)
@given(READINGS, st.data())
def test_malformed_bytes_raise_only_our_own_error(reading, data):
    kind, sound = serialize(reading)
    place = data.draw(st.integers(0, len(sound) - 1))
    if place < len(sound) - 4 and kind != names.RANGE:
        with pytest.raises(decoding.MalformedMessageError):
            decoding.DECODERS[kind](sound[:place])
    damaged = (
        sound[:place]
        + data.draw(st.binary(max_size=8) | st.just(struct.pack("I", 2**32 - 1)))
        + sound[place + 4 :]
    )
    for decode in ALL_DECODERS:
        with contextlib.suppress(decoding.MalformedMessageError, Unusable):
            decode(damaged)


def test_fields_are_picked_by_path_and_nothing_else_is_reachable():
    message = message_class(names.JOINT_STATE)(name=["left", "right"], position=[1.0, 2.0])
    for each in (
        message,
        standard_types().types[names.JOINT_STATE](
            message.header, message.name, np.array([1.0, 2.0]), np.zeros(0), np.zeros(0)
        ),
    ):
        assert FieldPicker(["position[right]", "position[0]", "header.stamp.sec"])(each).values == (
            2,
            1,
            0,
        )
        for path, reason in (
            ("positon[0]", "did you mean position"),
            ("position[rigth]", "did you mean right"),
            ("velocity[0]", "left"),
            ("name[0]", "not one number"),
        ):
            with pytest.raises(Unusable, match=reason):
                FieldPicker([path])(each)
    with pytest.raises(ValueError, match="not a path"):
        FieldPicker(["__class__.__init__"])
