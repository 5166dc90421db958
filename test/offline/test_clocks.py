"""Bags whose clock was set, and sensors with clocks of their own. The course is the truth."""

import numpy as np
import pytest
from helpers import SECOND, START, at, replayed, succeed
from simulating import winding

from kf_estimator.offline.recording import write_bag

CONFIG = """/**:
  ros__parameters:
    sensors:
      wheels: {type: odometry, topic: odom, fields: [vx, vyaw]}
      gyro: {type: imu, topic: imu, fields: [vyaw]}
"""


def recorded(folder, make, change):
    """`change` takes a stamp, and gives the time of recording and the stamp, or None."""
    topics = {"/odom": make.wheels(), "/imu": make.imu(50)}
    found = ((change(r.stamp), topic, r) for topic in topics for r in topics[topic])
    messages = [(both[0], topic, r._replace(stamp=both[1])) for both, topic, r in found if both]
    write_bag(folder / "bag", sorted(messages, key=lambda each: each[0]), {})
    return folder / "bag"


@pytest.mark.parametrize("step", [20, 7200])
@pytest.mark.parametrize("options", [(), ("--smooth",)])
def test_replay_goes_on_where_it_was_when_the_recorders_clock_is_set(tmp_path, step, options):
    make = winding(20)
    bag = recorded(tmp_path, make, lambda t: (t + step * SECOND * (t > at(10)),) * 2)
    assert "clock was set" in replayed(bag, CONFIG, tmp_path, *options)
    end = np.loadtxt(tmp_path / "out.tum")[-1]
    assert end[0] == pytest.approx(START / SECOND + 20 + step, abs=0.1)
    assert np.linalg.norm(end[1:4] - make.course.positions[-1]) < 0.2


def test_a_gap_in_which_the_robot_moved_on_is_no_step(tmp_path):
    bag = recorded(tmp_path, winding(30), lambda t: None if at(10) < t < at(22) else (t, t))
    assert "clock was set" not in replayed(bag, CONFIG, tmp_path)


def test_check_and_init_find_stamps_since_boot_and_the_draft_works(tmp_path):
    make = winding(20)
    bag = recorded(tmp_path, make, lambda t: (t, t - START + 12 * SECOND))
    (tmp_path / "plain.yaml").write_text(CONFIG)
    assert "set own_clock: true" in succeed("check", tmp_path / "plain.yaml", "--bag", bag)
    assert "boot" in succeed("init", bag, "-o", tmp_path / "draft.yaml")
    assert "boot" not in succeed("check", tmp_path / "draft.yaml", "--bag", bag)
    replayed(bag, tmp_path / "draft.yaml", tmp_path)
    end = np.loadtxt(tmp_path / "out.tum")[-1]
    assert end[0] == pytest.approx(START / SECOND + 20, abs=0.1)
    assert np.linalg.norm(end[1:4] - make.course.positions[-1]) < 0.3
