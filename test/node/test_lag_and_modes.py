"""The lagged output and the IMM's modes, from the real node."""

import pytest
from harness import stamp_of
from helpers import SECOND, odometry
from std_msgs.msg import Float64

from kf_estimator.messages import names

MODES = """
from kf_estimator import Model, core

def level(modes):
    walks = {f"mode{k}": core.constant_velocity(1, 0.01 * 1e4**k) for k in range(modes)}
    return Model(walks, [0, 0], 1.0, {"gauge": core.LinearMeasurement([1, 0], 1e-4)})
"""


def test_the_smoothed_odometry_trails_the_filtered_by_the_lag(bench):
    wheels = {"type": "odometry", "topic": "wheel/odom", "fields": ["vx", "vyaw"]}
    bench.start({"sensors": {"wheels": wheels}, "frequency": 20.0, "smoothing_lag": 0.5})
    filtered, smoothed = (
        bench.listen(f"odometry/{name}", names.ODOMETRY) for name in ("filtered", "smoothed")
    )
    bench.wait(lambda: len(smoothed) > 20, lambda: bench.send_now("wheel/odom", odometry(0, 1.0)))
    last = smoothed[-1]
    same = next(each for each in filtered if stamp_of(each) == stamp_of(last))
    assert (stamp_of(filtered[-1]) - stamp_of(last)) / SECOND == pytest.approx(0.5, abs=0.3)
    assert last.pose.pose.position.x == pytest.approx(same.pose.pose.position.x, abs=0.02)
    assert last.twist.covariance[0] < same.twist.covariance[0]


def test_an_imm_tells_that_a_steady_level_is_in_its_calm_mode(bench, tmp_path):
    (tmp_path / "plant.py").write_text(MODES)
    gauge = {"type": "generic", "topic": "gauge", "fields": ["data"], "measurement": "gauge"}
    keys = {"filter": "imm", "model": "plant:level", "model_parameters": {"modes": 2}}
    bench.start({**keys, "sensors": {"gauge": gauge}})
    modes = bench.listen("estimator/modes", names.JOINT_STATE)
    publisher = bench.publisher("gauge", "std_msgs/msg/Float64")
    bench.wait(lambda: len(modes) > 45, lambda: publisher.publish(Float64(data=0.5)))
    assert modes[-1].name == ["mode0", "mode1"]
    assert modes[-1].position[0] > 0.9
