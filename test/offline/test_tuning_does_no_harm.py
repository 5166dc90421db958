"""Outages, acceptance and the written file. Expected values are those that made the data."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import command, succeed
from scipy.integrate import solve_ivp
from test_files import assert_ros_agrees
from test_init_and_tune import configured, only, recorded

from kf_estimator import Estimator, load_settings
from kf_estimator.config import loading
from kf_estimator.config.document import read_document
from kf_estimator.config.editing import with_values
from kf_estimator.config.loading import make_settings
from kf_estimator.fusion.frames import FrameTree
from kf_estimator.fusion.readings import ValuesReading
from kf_estimator.offline.capture import Capture, Stretch
from kf_estimator.offline.simulator import Scenario
from kf_estimator.offline.tuning import outages, unseen
from kf_estimator.offline.tuning.judging import compare
from kf_estimator.offline.tuning.scoring import Pass, Series, Slots
from kf_estimator.offline.tuning.tuner import tune

SPARSE = {"imu_rate": 5, "wheel_rate": 5, "gps_rate": 1}


def test_each_probe_is_at_the_horizon_of_its_time_without_a_position():
    seconds = np.arange(3000.0)
    planned = list(outages.plan(seconds, np.zeros(3000, int), np.arange(3000), 256.0))
    for outage in planned:
        elapsed, edges = outage.probes - outage.first + 1, np.array(outages.HORIZONS)
        assert (elapsed > edges[outage.horizons - 1]).all()
        assert (elapsed <= 1.02 * edges[outage.horizons]).all()
    assert sum(outage.horizons.max() == 5 for outage in planned) == 11  # (3000 − 128) / 256


@pytest.mark.parametrize(("factor", "is_accepted"), [(1.0, True), (1.5, False)])
def test_a_large_gain_nearby_does_not_buy_a_loss_after_minutes(factor, is_accepted):
    horizons, blocks = np.repeat([0, 1, 5], [2400, 240, 48]), np.arange(2688) % 24
    slots = Slots(horizons, blocks, blocks % 3 == 1, np.ones(2688), 5.0)
    scorer = SimpleNamespace(slots={"gps": slots}, placing=["gps"], drifting=[])
    errors = np.random.default_rng(0).normal(size=(2688, 1))

    def result(sizes):
        given = errors * sizes[:, None], sizes[:, None] ** 2, None, None, np.zeros(1, bool)
        return Pass({"gps": Series("gps", ("px",), *given, 2400)}, {})

    verdict = compare(scorer, result(np.ones(2688)), result(np.where(horizons < 5, 0.5, factor)))
    assert verdict.gain.size > 500
    assert verdict.rises[5].size == pytest.approx(np.log(factor), abs=1e-9)
    assert verdict.is_borne_out == is_accepted


def test_a_precise_but_biased_receiver_keeps_its_stated_error_and_its_long_delay_is_found(tmp_path):
    def biased(fix):
        covariance = tuple(np.eye(3).ravel() * 2.0**2)
        return fix._replace(latitude=fix.latitude + 2e-5, covariance=covariance)

    scenario = Scenario(duration=100, gps_noise=0.05, gps_delay=0.9, **SPARSE)
    bag = recorded(tmp_path / "bag", scenario, only("gps", biased))
    config = configured(tmp_path / "c.yaml")
    printed = succeed("tune", bag, "-c", config, "-o", tmp_path / "t.yaml")
    gps = load_settings(tmp_path / "t.yaml").sensors["gps"]
    assert gps.calibration["px_drift"].sigma == pytest.approx(2.0, rel=0.1), printed
    assert gps.time_offset == pytest.approx(-0.9, abs=0.1)
    assert "gps is the only source of position" in printed.partition("assumed, not measured")[2]
    assert_ros_agrees(tmp_path / "t.yaml")


@pytest.mark.parametrize("lead", [0.0, 0.2])
def test_a_lead_of_the_wheels_is_told_as_an_assumption(lead):
    wheels = {"type": "odometry", "averaged": True, "time_offset": lead}
    sensors = {"wheels": wheels, "radio": {"type": "range"}}
    system = Estimator(make_settings({"sensors": sensors, "landmarks": {"a": [0, 1]}})).system
    told = " ".join(unseen.leads(system))
    assert (
        ("0.2 s early, but a bag cannot tell that from radio" in told) == bool(lead) == bool(told)
    )


def test_a_scale_of_a_half_is_explained(tmp_path):
    def halved(odometry):
        twist = odometry.twist._replace(linear=tuple(np.multiply(odometry.twist.linear, 0.5)))
        return odometry._replace(twist=twist)

    scenario = Scenario(duration=40, wheel_scale=1.0, gps_noise=0.1, **SPARSE)
    bag = recorded(tmp_path / "bag", scenario, only("wheels", halved))
    config = configured(tmp_path / "c.yaml", sensors__wheels__calibration__vx_scale__sigma=0.3)
    printed = succeed("tune", bag, "-c", config, "-o", tmp_path / "t.yaml")
    assert "it reads 0.5 times what the other sensors show. Check the wheels' radius" in printed


def test_a_models_parameter_is_learnt_on_request(simulated, tmp_path):
    """The readings are scipy's solution of the same equation, with a damping of 0.6."""
    times = np.arange(400) / 20
    solved = solve_ivp(
        lambda _, x: [x[1], -1.2 * (x[0] ** 2 - 1) * x[1] - x[0]],
        *((0, 20), [1.0, 0.0]),
        t_eval=times,
        rtol=1e-8,
    )
    values = solved.y[0] + np.random.default_rng(0).normal(0, 0.02, len(times))
    encoder = {"type": "generic", "fields": ["data"], "measurement": "position", "noise": 0.02}
    model = "kf_estimator.models.van_der_pol:VanDerPol"
    settings = make_settings(
        {"model": model, "model_parameters": {"damping": 1.0}, "sensors": {"encoder": encoder}}
    )
    stretch = Stretch()
    stamps = (10**9 * (times + 1)).astype(int).tolist()
    stretch.readings = [
        ("encoder", ValuesReading(t, (v,))) for t, v in zip(stamps, values.tolist(), strict=True)
    ]
    capture = Capture(FrameTree(), Estimator(settings).model, None, [stretch], {"damping": 1.0})
    learnt = tune([capture], settings, parameters=["damping"]).values
    assert learnt["model_parameters.damping"] == pytest.approx(0.6, rel=0.1)

    given = simulated, "-c", simulated / "config.yaml", "-o", tmp_path / "t.yaml"
    status, printed = command("tune", *given, "--learn", "mass")
    assert (status, "give it a starting value" in printed) == (2, True)


BEFORE = """\
/**:
  ros__parameters:
    sensors:
      # On the left.
      # As drafted: its stamps are 80 ms late.
      wheels:
        type: odometry
        topic: odom
        noise: 0.05  # 0.05 by the data sheet

      # The gyro.
      # As drafted: its noise starts from its jitter.
      gyro:
        type: imu
        topic: imu
# The end.
"""
AFTER = """\
/**:
  ros__parameters:
    sensors:
      # On the left.
      wheels:
        type: odometry
        topic: odom
        noise: 0.02  # 0.05 by the data sheet (before tuning)
        time_offset: -0.1

      # The gyro.
      # As drafted: its noise starts from its jitter.
      gyro:
        type: imu
        topic: imu
    process_noise: {position: 0.1}
# The end.
"""


def test_new_keys_stay_with_their_sensor_and_no_comment_keeps_a_changed_figure(tmp_path):
    (tmp_path / "c.yaml").write_text(BEFORE)
    document = read_document(tmp_path / "c.yaml")
    values = {
        "sensors.wheels.noise": 0.02,
        "sensors.wheels.time_offset": -0.1,
        "process_noise.position": 0.1,
    }
    source = loading.choose(document, None)
    assert with_values(document, source, values, tmp_path / "t.yaml") == AFTER
