"""gps_msgs/GPSFix, against rosbags' serializer and the meaning of its fields."""

import math

import numpy as np
import pytest
from helpers import Peer

from kf_estimator.messages import decoding

typesys = Peer("rosbags.typesys")
STATUS = """std_msgs/Header header\nuint16 satellites_used\nint32[] satellite_used_prn
uint16 satellites_visible\nint32[] satellite_visible_prn\nint32[] satellite_visible_z
int32[] satellite_visible_azimuth\nint32[] satellite_visible_snr\nint16 status
uint16 motion_source\nuint16 orientation_source\nuint16 position_source"""
NUMBERS = """latitude longitude altitude track speed climb pitch roll dip time
gdop pdop hdop vdop tdop
err err_horz err_vert err_track err_speed err_climb err_time err_pitch err_roll err_dip"""
FIX = "\n".join(
    [
        "std_msgs/Header header\nGPSStatus status",
        *(f"float64 {name}" for name in NUMBERS.split()),
        "float64[9] position_covariance\nuint8 position_covariance_type",
    ]
)


@pytest.fixture(scope="module")
def decoded():
    store = typesys.get_typestore(typesys.Stores.ROS2_JAZZY)
    store.register(typesys.get_types_from_msg(STATUS, "gps_msgs/msg/GPSStatus"))
    store.register(typesys.get_types_from_msg(FIX, "gps_msgs/msg/GPSFix"))
    kinds = store.types

    def decoded(status=0, source=4, frame="gps", satellites=3, variance=0.0, **numbers):
        head = kinds["std_msgs/msg/Header"](kinds["builtin_interfaces/msg/Time"](7, 5), frame)
        listed = np.arange(satellites, dtype=np.int32)
        seen = kinds["gps_msgs/msg/GPSStatus"](
            head, 1, listed, 2, *[listed] * 4, status, source, 0, 1
        )
        values = (float({"latitude": 48, **numbers}.get(name, 0)) for name in NUMBERS.split())
        message = kinds["gps_msgs/msg/GPSFix"](head, seen, *values, variance * np.eye(3).ravel(), 2)
        return decoding.gps_fix(bytes(store.serialize_cdr(message, "gps_msgs/msg/GPSFix")))

    return decoded


@pytest.mark.parametrize("frame", ["", "a", "ab", "abc", "antenna"])
@pytest.mark.parametrize("satellites", [0, 1, 12])
def test_the_course_is_clockwise_from_north(decoded, frame, satellites):
    fix = decoded(frame=frame, satellites=satellites, variance=4, track=120, speed=2, climb=0.5)
    assert (fix.stamp, fix.frame, fix.latitude, fix.covariance[4]) == (7_000_000_005, frame, 48, 4)
    assert fix.velocity == pytest.approx((math.sqrt(3), -1, 0.5))


def test_errors_at_95_percent_become_sigmas_along_and_across_the_course(decoded):
    fix = decoded(track=90, speed=10, err_speed=0.196, err_track=math.degrees(0.196), err_horz=4.9)
    assert np.diag(np.reshape(fix.velocity_covariance, (3, 3)))[:2] == pytest.approx([0.01, 1.01])
    assert fix.covariance[0] == pytest.approx(4)


def test_the_fix_type_tells_what_the_message_does_not(decoded):
    assert not decoded(status=-1).has_fix
    assert 0 < decoded(status=19).covariance[0] < decoded(status=20).covariance[0]


def test_a_velocity_that_is_absent_or_made_of_positions_is_left_out(decoded):
    assert decoded(source=0).velocity is decoded(source=2, speed=3).velocity is None
