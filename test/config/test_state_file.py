import json

import pytest

from kf_estimator import ConfigError, make_settings
from kf_estimator.config import state_file


def test_a_mistake_in_the_configuration_leaves_a_sound_state_file_alone(tmp_path):
    path = tmp_path / "state.json"
    path.write_text(json.dumps({"format": 1, "datum": [48, 11, 500], "calibration": {}}))

    def restored(*names):
        settings = make_settings({"sensors": {"gps": {"type": "gnss", "fields": list(names)}}})
        return state_file.restore(path, settings)[0]

    with pytest.raises(ConfigError, match="pyy"):
        restored("px", "pyy")
    assert restored("px", "py").datum == (48, 11, 500)
