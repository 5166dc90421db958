"""The manual's own sensor, on a flight whose height is given in closed form."""

import math
import re

import numpy as np
import pytest
from helpers import ROOT, at, command, estimator, imu, quaternion, replayed, succeed, times, twist

from kf_estimator import ConfigError, RangeReading, Sample, Transform, load_settings
from kf_estimator.fusion.sensors.imu import INERTIAL_FIELDS
from kf_estimator.offline.recording import write_bag

CODE = re.search(r"```python\n(.*?)```", (ROOT / "docs/own-sensor.md").read_text(), re.S)[1]
MOUNT = Transform.from_xyz_rpy([0.2, 0, -0.3, 0, 1.2, 0])
CONFIG = """
/**:
  ros__parameters:
    model: rigid_body
    sensors:
      twist: {type: twist, topic: twist}
      imu: {type: imu, topic: imu, fields: [roll, pitch]}
      altimeter: {type: "manual_altimeter:Altimeter", topic: range, estimate: [scale], noise: 0.5}
"""


@pytest.fixture(autouse=True)
def module(tmp_path, monkeypatch):
    (tmp_path / "manual_altimeter.py").write_text(CODE)
    monkeypatch.syspath_prepend(tmp_path)


def height(t):
    return 5 + 3 * math.sin(0.5 * t)


def flight():
    generator = np.random.default_rng(0)
    for k, t in enumerate(times(60, 20)):
        climb = generator.normal(1.5 * math.cos(0.5 * t), 0.01)
        yield at(t), "/twist", twist(t, linear=(0.0, 0.0, climb), variance=1e-4)
        yield at(t), "/imu", imu(t, orientation=quaternion(yaw=0.1))
        distance = generator.normal(1.06 * (height(t) - 0.3) / math.sin(1.2), 0.03)
        distance = {300: 40.0, 400: math.inf}.get(k, distance)
        yield at(t), "/range", RangeReading(at(t), "altimeter", distance)


def test_it_is_short():
    assert len(CODE.splitlines()) < 40


def test_it_is_mounted_gated_calibrated_accounted_for_and_tuned(tmp_path):
    bag, tuned = tmp_path / "bag", tmp_path / "tuned.yaml"
    write_bag(bag, flight(), {"altimeter": MOUNT})
    printed = replayed(bag, CONFIG, tmp_path)
    assert "altimeter: received 1201, fused 1199, dropped 2" in printed
    assert "1 rejected by the gate" in printed
    assert "1 nothing to read" in printed
    assert np.loadtxt(tmp_path / "out.tum")[-1, 3] == pytest.approx(height(60), abs=0.1)

    succeed("tune", bag, "-c", tmp_path / "config.yaml", "-o", tuned)
    learnt = load_settings(tuned).sensors["altimeter"]
    assert learnt.noise["distance"] == pytest.approx(0.03, rel=0.3)
    scale = learnt.calibration["distance_scale"]
    assert abs(scale.value - 1.06) < 2 * scale.sigma <= 0.02


@pytest.mark.parametrize("name", ["ekf", "ukf", "pf"])
@pytest.mark.parametrize("model", ["rigid_body", "inertial"])
def test_it_serves_each_model_and_filter(model, name):
    own = {"type": "manual_altimeter:Altimeter", "mount": [0, 0, -0.3, 0, math.pi / 2, 0]}
    level = {"type": "imu", "fields": ["roll", "pitch", *INERTIAL_FIELDS]}
    ours = estimator(model=model, filter=name, sensors={"imu": level, "own": own})
    for t in times(2, 20):
        ours.add("imu", imu(t, (0.0, 0.0, 0.0), (0.0, 0.0, 9.80665), quaternion(yaw=0.1)))
        ours.add("own", Sample((12.0,), stamp=at(t)))
    assert ours.estimate_at(at(2)).position[2] == pytest.approx(12.3, abs=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("class Altimeter(SensorKind)", "class Altimeter"), "no kf_estimator.SensorKind"),
        (('["pz"]', '["height"]'), "observes has height"),
        (("0.05}", "0}"), "a positive sigma"),
        (("motion.position[2] /", "[1.0, 2.0] or 1 /"), "expect"),
        (("import math", "import no_such_module"), "installed and sourced"),
    ],
)
def test_a_mistake_in_it_is_named(tmp_path, change, message):
    name = f"mistaken_{abs(hash(change))}"
    (tmp_path / f"{name}.py").write_text(CODE.replace(*change))
    with pytest.raises(ConfigError, match=f"sensors.own.type: .*{message}"):
        estimator(model="rigid_body", sensors={"own": {"type": f"{name}:Altimeter"}})


def test_a_read_that_raises_is_counted_and_named(tmp_path):
    (tmp_path / "raising.py").write_text(CODE.replace("[message.range]", "[message.distance]"))
    (tmp_path / "c.yaml").write_text(CONFIG.replace("manual_altimeter", "raising"))
    write_bag(tmp_path / "bag", flight(), {"altimeter": MOUNT})
    _, printed = command(
        "replay", tmp_path / "bag", "-c", tmp_path / "c.yaml", "-o", tmp_path / "o.tum"
    )
    assert "Altimeter.read raised AttributeError" in printed
