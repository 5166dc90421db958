"""The main job, by the executables of a colcon build. tools/try_stacks.py runs this."""

import math
import os
import subprocess
from pathlib import Path

import pytest
from harness import Bench
from helpers import ROOT, tum_error
from test_node import compare_with_replay

PROGRAMS = Path(os.environ["COLCON_PREFIX_PATH"].split(":")[0], "kf_estimator/lib/kf_estimator")


def run(*arguments):
    command = [PROGRAMS / "kf-estimator", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, cwd="/")
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    return done.stdout


@pytest.fixture
def bench(tmp_path):
    made = Bench(tmp_path)
    yield made
    made.close()


def test_the_build_has_compiled_everything():
    assert "compiling" not in run("compile")


def test_from_a_bag_to_a_running_node(bench, tmp_path):
    bag, draft, tuned = tmp_path / "drive", tmp_path / "robot.yaml", tmp_path / "tuned.yaml"
    run("simulate", "-o", bag, "--duration", 30)
    printed = run("init", bag, "-o", draft, "--datum", 48.137, 11.575, 520)
    assert "ros2 run kf_estimator kf-estimator tune" in printed
    run("tune", bag, "-c", draft, "-o", tuned, "--report", tmp_path / "report.html")
    compare_with_replay(
        bench, tmp_path, bag, tuned, 5, run, executable=str(PROGRAMS / "estimator_node")
    )
    assert tum_error(tmp_path / "replay.tum", bag / "truth.tum") < 0.6


def test_the_node_fuses_a_real_recording_even_without_the_offline_libraries(bench, data, tmp_path):
    (tmp_path / "rosbags.py").write_text("raise ImportError('hides the installed package')")
    bag, config = data / "recordings" / "husky_parking_lot", ROOT / "benchmarks/configs/husky.yaml"
    node = str(PROGRAMS / "estimator_node")
    last = compare_with_replay(bench, tmp_path, bag, config, 30, run, executable=node)[-1]
    assert math.hypot(last.pose.pose.position.x, last.pose.pose.position.y) > 5
    assert "compiling" not in bench.processes[0].log
