"""Stamp order, late data and output times. The reference is the same data given on time."""

import numpy as np
import pytest
from helpers import (
    SECOND,
    at,
    estimator,
    feed,
    findings,
    follow,
    pose,
    simulated_estimator,
    times,
    twist,
)
from numpy.testing import assert_allclose, assert_array_equal

from kf_estimator.offline.simulator import Scenario, Simulation

WHEELS = {"wheels": {"type": "twist", "fields": ["vx", "vyaw"]}}


@pytest.mark.parametrize("name", ["ekf", "ukf", "pf"])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {
            "sensors.wheels": {
                "type": "odometry",
                "fields": ["px", "py", "yaw"],
                "mode": "differential",
            }
        },
    ],
)
def test_arrival_order_and_output_rate_do_not_change_the_result(name, changes):
    arrivals = Simulation(
        Scenario(duration=8, imu_rate=20, wheel_rate=10, parked=(3, 5))
    ).readings()
    delays = np.random.default_rng(0).uniform(0, 1.5 * SECOND, len(arrivals)).astype(int).tolist()
    shuffled = sorted(
        ((t + d, *rest) for (t, *rest), d in zip(arrivals, delays, strict=True)),
        key=lambda each: each[0],
    )
    results = []
    for order, rate in ((arrivals, 3), (shuffled, 20)):
        ours = simulated_estimator({"filter": name, "particles": 30, **changes})
        follow(ours, order, rate)
        results.append(
            (ours.estimate_at(at(10)), {name: s.fused for name, s in ours.health().sensors.items()})
        )
    assert_array_equal(results[0][0].mean, results[1][0].mean)
    assert_array_equal(results[0][0].covariance, results[1][0].covariance)
    assert results[0][1] == results[1][1] == {"wheels": 81, "gyro": 161, "gps": 41}


def test_an_estimate_uses_nothing_later_than_its_stamp_and_is_extrapolated():
    ours = estimator(sensors=WHEELS)
    assert ours.estimate_at(at(-1)) is None
    for reading in (twist(0, 1.0), twist(0.1, 1.0), twist(0.4, 9.0)):
        ours.add("wheels", reading)
    assert ours.estimate_at(at(0.3)).position[0] == pytest.approx(0.3, abs=1e-4)
    assert ours.estimate_at(at(0.4))["vx"] == pytest.approx(9, abs=0.01)
    assert ours.estimate_at(at(0.2)).position[0] == pytest.approx(0.2, abs=1e-4)


def test_a_time_offset_moves_the_stamps():
    ours = estimator(sensors={**WHEELS, "late": {"type": "pose", "time_offset": -0.2}})
    for t in times(3, 10):
        ours.add("late", pose(t, (2 * (t - 0.2), 0, 0)), at(t))
        end = feed(ours, "wheels", [twist(t, 2.0)])
    assert end.position[0] == pytest.approx(6, abs=0.01)


@pytest.mark.parametrize(
    ("stamp", "label"),
    [
        (0, "zero stamp"),
        (at(1.0), "too late"),
        (at(5.0), "repeated stamp"),
        (at(9.0), "stamp in the future"),
        (at(365 * 86400), "stamp on another clock"),
        (3617 * SECOND, "stamp on another clock"),
    ],
)
def test_a_bad_stamp_is_counted_and_changes_nothing(stamp, label):
    ours = estimator(sensors=WHEELS)
    before = feed(ours, "wheels", [twist(t, 1.0) for t in times(5, 10)])
    ours.add("wheels", twist(0, 50.0)._replace(stamp=stamp), at(5))
    assert_array_equal(ours.estimate_at(at(5)).mean, before.mean)
    assert ours.health().sensors["wheels"].dropped == {label: 1}


def test_a_clock_that_goes_back_starts_the_estimate_again():
    ours = estimator(sensors=WHEELS)
    feed(ours, "wheels", [twist(t, 1.0) for t in times(5, 10)])
    end = feed(ours, "wheels", [twist(t, 2.0) for t in times(1, 10, -100)])
    assert end.position[0] == pytest.approx(2, abs=0.01)
    assert "clock jumped" in findings(ours)


def test_after_a_year_of_silence_it_goes_on_where_it_was_and_doubts_that():
    ours = estimator(sensors=WHEELS)
    feed(ours, "wheels", [twist(t, 1.0) for t in times(5, 10)])
    end = feed(ours, "wheels", [twist(t, 2.0) for t in times(1, 10, 86_400 * 365)])
    assert end.position[0] == pytest.approx(5 + 0.5 + 2, abs=0.1)  # it coasts for its timeout
    assert end.sigma("px") > 10


@pytest.mark.parametrize("step", [-7200, -0.3, 0.3, 86_400 * 365])
def test_a_clock_that_is_set_changes_nothing_but_the_stamps(step):
    simulation = Simulation(Scenario(duration=12, imu_rate=20, wheel_rate=10, gps_latency=0.15))
    arrivals, ends = simulation.readings(), []
    for ahead in (0, round(step * SECOND)):
        ours = simulated_estimator()
        follow(ours, [each for each in arrivals if each[0] < at(8.1)])
        ours.step_clock(ahead)
        later = [  # a fix is still on its way, with the old clock's stamp
            (t + ahead, name, each._replace(stamp=each.stamp + ahead * (each.stamp >= at(8.1))))
            for t, name, each in arrivals
            if t >= at(8.1)
        ]
        ends.append(follow(ours, later)[-1])
        assert not any(sensor.dropped for sensor in ours.health().sensors.values())
    assert_allclose(ends[1].position, ends[0].position, atol=0.02)
    assert_allclose(ends[1].sigmas, ends[0].sigmas, rtol=0.05)


@pytest.mark.parametrize("reboots", [False, True])
def test_stamps_since_boot_are_followed_through_jitter_drift_and_a_reboot(reboots):
    ours = estimator(sensors={"wheels": {**WHEELS["wheels"], "own_clock": True}})
    delays, stamps = np.random.default_rng(0).exponential(0.01, 3001), []
    ours.on_settled = lambda settled: stamps.append(settled.stamp)
    for t, delay in zip(times(60, 50), delays, strict=True):
        own = 12 + (t - 30 * (reboots and t > 30)) * (1 - 1e-4)
        ours.add("wheels", twist(0, 1.0)._replace(stamp=round(own * SECOND)), at(t + delay))
    assert ours.estimate_at(at(60)).position[0] == pytest.approx(60, abs=0.03)
    ours.finish()
    assert (
        np.abs(np.subtract(stamps, [at(t) for t in times(60, 50)]))[-1000:].max() < 0.003 * SECOND
    )


def test_the_history_is_bounded():
    ours, settled = estimator(sensors=WHEELS), []
    ours.on_settled = settled.append
    for t in times(20, 50):
        feed(ours, "wheels", [twist(t, 1.0)])
    assert 1001 - len(settled) <= 2.5 * 50 + 3


def test_set_pose_acts_now_whatever_its_stamp_and_late_readings_still_count():
    ours = estimator(sensors=WHEELS)
    feed(ours, "wheels", [twist(t, 1.0) for t in times(1, 10)])
    ours.set_pose(pose(10**6, (5, 5, 0), variance=0.04))
    ours.add("wheels", twist(0.95, 1.0), at(1))
    assert ours.estimate_at(at(1)).sigma("px") == pytest.approx(0.2)
    assert_allclose(
        feed(ours, "wheels", [twist(t, 1.0) for t in times(0.9, 10, 1.1)]).position,
        [6, 5, 0],
        atol=0.01,
    )
    assert not ours.health().sensors["wheels"].dropped
    with pytest.raises(ValueError, match="no transform odom -> nowhere"):
        ours.set_pose(pose(0, frame="nowhere"))
