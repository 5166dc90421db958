"""navsat_transform's rules. Places come from pymap3d, and headings from plane geometry."""

import math

import pytest
from helpers import Peer, at, imu, pose, quaternion

from kf_estimator import GnssReading
from kf_estimator.fusion.frames import FrameTree
from kf_estimator.fusion.navsat import NavsatSettings, NavsatTransform

pymap3d = Peer("pymap3d")

HOME = 39.7, -105.0, 1600.0


def fix(t, east=0.0, north=0.0):
    return GnssReading(at(t), *map(float, pymap3d.enu2geodetic(east, north, 0, *HOME)))


def started(odometry_yaw=0.0, imu_yaw=0.0, **settings):
    navsat = NavsatTransform(NavsatSettings(**settings), FrameTree())
    navsat.add_odometry(pose(0, orientation=quaternion(yaw=odometry_yaw), child_frame="base"))
    navsat.add_imu(imu(0, orientation=quaternion(yaw=imu_yaw)))
    navsat.add_fix(fix(0))
    return navsat


@pytest.mark.parametrize(
    ("options", "world_heading"),
    [
        ({"imu_yaw": 0.5}, 0.5),
        ({"imu_yaw": 0.5, "odometry_yaw": 0.2}, 0.3),
        ({"imu_yaw": 0.5, "yaw_offset": 0.1, "magnetic_declination_radians": 0.2}, 0.8),
        ({"imu_yaw": 0.5, "odometry_yaw": 0.2, "use_odometry_yaw": True}, 0.0),
    ],
)
def test_the_heading_and_its_corrections(options, world_heading):
    place, _ = started(**options).add_fix(fix(1, east=10))
    expected = 10 * math.cos(world_heading), -10 * math.sin(world_heading), 0
    assert place == pytest.approx(expected, abs=1e-3)


def test_the_transform_is_fixed_only_after_the_delay():
    navsat = started(delay=3.0)
    assert navsat.add_fix(fix(2, east=5)) is None
    assert navsat.add_fix(fix(3, east=7))[0] == pytest.approx((0, 0, 0), abs=1e-6)


def test_a_clock_that_jumps_back_ties_it_anew():
    navsat = started()
    navsat.add_odometry(pose(-60, child_frame="base"))
    navsat.add_imu(imu(-60, orientation=quaternion()))
    assert navsat.add_fix(fix(-60, east=50))[0] == pytest.approx((0, 0, 0), abs=1e-6)


def test_a_waypoint_without_altitude_is_where_its_fix_is_and_converts_back():
    navsat, far = started(), fix(1, east=3000, north=2000)
    place, _ = navsat.add_fix(far)
    assert navsat.to_world(far.latitude, far.longitude, 0.0)[:2] == pytest.approx(place[:2])
    assert navsat.to_geodetic(place) == pytest.approx(far[1:4], abs=1e-8)


def test_the_cartesian_frame_is_utm_in_a_given_zone_or_the_tangent_plane():
    name, plane = started(imu_yaw=0.5, use_local_cartesian=True).grid()
    assert (name, plane.apply((1, 0, 0))[1]) == ("local_enu", pytest.approx(-math.sin(0.5)))
    own, next_zone = (started().grid(zone)[1].inverse().translation for zone in (None, (14, True)))
    assert own[0] == pytest.approx(500_000)  # 105° W is zone 13's central meridian
    assert next_zone[0] < 0


@pytest.mark.parametrize(
    ("when", "odometry_yaw", "imu_yaw", "world_heading"),
    [(1, 0.6, 0.6, 0.0), (1, 1.0, 1.65, 0.6), (1, 3.0, 3.6 - math.tau, 0.6), (5, 0.6, 0.6, 0.6)],
    ids=["the filter hears its compass late", "a turn", "a turn past pi", "too late"],
)
def test_a_heading_that_leaps_just_after_the_tie_is_taken_again(
    when, odometry_yaw, imu_yaw, world_heading
):
    navsat = started(imu_yaw=0.6)
    navsat.add_odometry(pose(when, orientation=quaternion(yaw=odometry_yaw), child_frame="base"))
    navsat.add_imu(imu(when, orientation=quaternion(yaw=imu_yaw)))
    expected = 10 * math.cos(world_heading), -10 * math.sin(world_heading), 0
    assert navsat.add_fix(fix(when, east=10))[0] == pytest.approx(expected, abs=1e-3)
