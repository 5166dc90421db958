"""`replay --smooth` against the core's smoother and the truth; `--report` as a page."""

import html.parser
import re

import numpy as np
import pytest
from helpers import at, succeed, times, tum_error, twist
from numpy.testing import assert_allclose
from rosbags.rosbag2 import Writer
from test_init_and_tune import SLOW, configured, only, recorded

from kf_estimator import PressureReading, Transform, core
from kf_estimator.messages import encoding, names
from kf_estimator.offline.outputs import standard_types
from kf_estimator.offline.recording import serialize, write_bag
from kf_estimator.offline.simulator import Scenario

LEVEL = """
from kf_estimator import Model, core

def level():
    process = core.LinearProcess([[0, 1], [0, 0]], [0, 0.5], continuous=True)
    return Model(process, [0, 0], 1.0, {"gauge": core.LinearMeasurement([1, 0], 0.04)})
"""


@pytest.mark.parametrize("name", ["kf", "ukf", "srukf"])
def test_folding_the_steps_between_outputs_gives_the_plain_smoother(tmp_path, monkeypatch, name):
    (tmp_path / "level_model.py").write_text(LEVEL)
    monkeypatch.syspath_prepend(tmp_path)
    values = np.sin(np.arange(41) / 10) + np.random.default_rng(0).normal(0, 0.2, 41)
    write_bag(
        tmp_path / "bag",
        [(at(k / 10), "/p", PressureReading(at(k / 10), z)) for k, z in enumerate(values)],
        {},
    )
    sensor = "{type: generic, topic: p, fields: [fluid_pressure], measurement: gauge}"
    (tmp_path / "c.yaml").write_text(
        f"model: level_model:level\nfilter: {name}\nfrequency: 2\nsensors: {{p: {sensor}}}"
    )
    succeed(
        "replay", tmp_path / "bag", "-c", tmp_path / "c.yaml", "-o", tmp_path / "o.csv", "--smooth"
    )

    process = core.LinearProcess(
        [[1, 0.1], [0, 1]], 0.5 * np.array([[1e-3 / 3, 5e-3], [5e-3, 0.1]])
    )
    plain = core.KalmanFilter(process, [0, 0], 1.0).smooth(
        core.LinearMeasurement([1, 0], 0.04), values, predict_first=False
    )
    table = np.loadtxt(tmp_path / "o.csv", delimiter=",", skiprows=1)
    assert_allclose(table[:, 1:3], plain.means[::5], atol=1e-7)
    assert_allclose(table[:, 3:] ** 2, plain.covariances[::5].diagonal(axis1=1, axis2=2), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ekf", "ukf"])
@pytest.mark.parametrize(
    "changes",
    [
        [],
        ["sensors.wheels.averaged=true"],
        ["model=rigid_body", "sensors.gyro.fields=[vroll, vpitch, vyaw]"],
        [
            "model=inertial",
            "sensors.gyro.fields=",
            "no_side_slip=0.05",
            "process_noise={velocity: 0.1}",
        ],
    ],
    ids=["planar", "averaged", "rigid_body", "inertial"],
)
def test_smoothing_lowers_the_error(simulated, tmp_path, name, changes):
    errors = []
    for options in ([], ["--smooth", "--truth", simulated / "truth.tum"]):
        printed = succeed(
            "replay",
            simulated,
            "-c",
            simulated / "config.yaml",
            "-o",
            tmp_path / "o.tum",
            *options,
            "--set",
            f"filter={name}",
            *changes,
        )
        errors.append(tum_error(tmp_path / "o.tum", simulated / "truth.tum"))
    assert errors[1] < 0.75 * errors[0]
    assert "inside the 95 % ellipse" in printed


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_leads_with_findings_loads_nothing_and_keeps_text_as_text(tmp_path):
    understated = only(
        "gps", lambda reading: reading._replace(covariance=tuple(np.divide(reading.covariance, 25)))
    )
    bag = recorded(
        tmp_path / "bag", Scenario(duration=60, gps_noise=0.05, gps_delay=0.2, **SLOW), understated
    )
    name = "<script>$a^$"
    config = configured(
        tmp_path / "c.yaml",
        sensors__gps=None,
        **{f"sensors__{name}": {"type": "gnss", "topic": "gps/fix", "gate": 1.0}},
    )
    succeed("replay", bag, "-c", config, "-o", tmp_path / "o.tum", "--report", tmp_path / "r.html")

    page = Page((tmp_path / "r.html").read_text())
    found = page.text.partition("Findings")[2].partition("Track")[0]
    misfit = r": does not fit the estimate \(for \d+ s in all, its errors in p. are [3-7]"
    assert re.search(re.escape(name) + misfit, found), found
    assert re.search(r"its stamps are (1[7-9]|2[0-2])\d ms late", found), found
    assert "script" not in page.tags
    assert len(page.links) == 6
    assert all(link.startswith("data:image/png") for link in page.links)


def test_the_smoother_follows_a_mount_that_moves(tmp_path):
    """A camera pans while the robot drives straight at 1 m/s."""
    with Writer(tmp_path / "bag", version=8) as bag:
        tf, speeds = (
            bag.add_connection(topic, kind, typestore=standard_types())
            for topic, kind in (("/tf", names.TF), ("/v", names.TWIST_WITH_COVARIANCE))
        )
        for t in times(40, 25):
            pan = 0.5 * np.sin(0.2 * t)
            mount = Transform.from_xyz_rpy([0, 0, 0, 0, 0, pan])
            bag.write(tf, at(t), encoding.transforms([("base_link", "camera", mount, at(t))]))
            reading = twist(t, linear=(np.cos(pan), -np.sin(pan), 0.0), frame="camera")
            bag.write(speeds, at(t) + 1, serialize(reading)[1])
    (tmp_path / "c.yaml").write_text("sensors: {camera: {type: twist, topic: v}}")
    succeed(
        "replay", tmp_path / "bag", "-c", tmp_path / "c.yaml", "-o", tmp_path / "o.tum", "--smooth"
    )
    assert_allclose(np.loadtxt(tmp_path / "o.tum")[-1, 1:3], [40, 0], atol=0.1)
