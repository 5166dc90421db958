"""Files that releases wrote. The expected values are what the same release made of them."""

import json
import shutil

import numpy as np
import pytest
from helpers import ROOT, replayed

from kf_estimator import load_settings
from kf_estimator.config import state_file

STORED = ROOT / "test" / "stored" / "e00cce7"


@pytest.mark.parametrize(
    ("name", "end"),
    [("drafted", [23.672, 24.377]), ("tuned", [23.637, 24.315]), ("migrated", [21.472, 16.167])],
)
def test_a_stored_configuration_keeps_its_meaning(simulated, tmp_path, name, end):
    assert "warning" not in replayed(simulated, STORED / f"{name}.yaml", tmp_path)
    assert np.loadtxt(tmp_path / "out.tum")[-1, 1:3] == pytest.approx(end, abs=0.01)


def test_a_stored_state_file_opens_whole(tmp_path):
    path = shutil.copy(STORED / "state.json", tmp_path / "state.json")
    settings, fault = state_file.restore(
        path, load_settings(STORED / "drafted.yaml", overrides={"datum": None})
    )
    stored = json.loads(path.read_text())
    assert (fault, list(settings.datum)) == ("", stored["datum"])
    for name, states in stored["calibration"].items():
        restored = settings.sensors[name].calibration
        assert {s: restored[s].value for s in states} == {s: states[s]["value"] for s in states}
