"""Missing libraries and a cache at fault: one line or one compile, never a traceback."""

import os
import re
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from helpers import ROOT

from kf_estimator import dependencies, startup

CONFIG = str(ROOT / "config" / "gnss_robot.yaml")
HIDING = """
import runpy, sys
hidden, module = sys.argv.pop(1).split(), sys.argv.pop(1)
sys.modules.update(dict.fromkeys(hidden))
runpy.run_module(module, run_name="__main__")
"""


def python(*arguments, **environment):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)


def without(hidden, *arguments, module="kf_estimator", **environment):
    return python("-c", HIDING, hidden, module, *arguments, **environment)


@pytest.mark.parametrize("module", dependencies.LIBRARIES)
def test_a_missing_library_is_one_line_with_its_command(module):
    done = without(module, "replay", "bag", "-c", CONFIG, "-o", "o.tum", "--report", "r.html")
    (line,) = done.stderr.splitlines()
    library = dependencies.LIBRARIES[module]
    assert done.returncode == 2
    assert re.search(rf"{library.name}.* not installed; run: .* install ", line)


@pytest.mark.parametrize(
    ("hidden", "distribution", "remedy"),
    [
        ("llvmlite", "jazzy", "numba cannot be imported"),
        ("nav_msgs geometry_msgs", "kilted", "sudo apt install ros-kilted-geometry-msgs"),
        ("rclpy", "", "source its setup file"),
    ],
)
def test_the_node_says_so_too(hidden, distribution, remedy):
    arguments = "estimator_node", "--ros-args", "--params-file", CONFIG
    done = without(hidden, *arguments, module="kf_estimator.ros.main", ROS_DISTRO=distribution)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, remedy in line) == (2, True), line


def test_a_library_that_breaks_while_it_is_imported_is_named(tmp_path):
    (tmp_path / "transforms3d.py").write_text("import numpy\nnumpy.maximum_sctype_of_old")
    done = python("-m", "kf_estimator", "check", CONFIG, PYTHONPATH=f"{tmp_path}:{ROOT}")
    (line,) = done.stderr.splitlines()
    assert "transforms3d cannot be imported (module 'numpy' has no attribute" in line


def test_what_needs_no_bag_needs_no_offline_library():
    offline = "rosbags tqdm matplotlib PIL lz4 backports.zstd"
    for command in ("check", "compile"):
        done = without(offline, command, CONFIG)
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("distribution", "command"),
    [
        ("humble", "sudo apt install python3-numba"),
        ("jazzy", r".* -m pip install .*'numba>=[\d.]+' numpy==[\d.]+"),
        ("kilted", r".* -m pip install .*'numba>=[\d.]+' numpy==[\d.]+"),
        ("lyrical", "sudo apt install python3-numba"),
    ],
)
def test_numba_comes_from_apt_where_package_xml_says_so(monkeypatch, distribution, command):
    monkeypatch.setenv("ROS_DISTRO", distribution)
    monkeypatch.setattr(sys, "prefix", "/usr")
    monkeypatch.setattr(dependencies, "os_release", dict)
    monkeypatch.setitem(sys.modules, "numba", None)
    with pytest.raises(ImportError, match=f"run: {command}$"):
        dependencies.require(["numba"])
    declared = {
        each.text
        for each in ElementTree.parse(ROOT / "package.xml").iter("exec_depend")
        if each.text.startswith("python3-")
        and f"!= {distribution}" not in each.get("condition", "")
    }
    libraries = dependencies.LIBRARIES.items()
    assert declared == {each.debian for module, each in libraries if dependencies.apt_ships(module)}


def test_a_hint_can_be_typed_after_colcon(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["/ws/install/kf_estimator/lib/kf_estimator/kf-estimator"])
    hint = startup.command_line("tune", "my bag")
    assert hint == "ros2 run kf_estimator kf-estimator tune 'my bag'"


# One small kernel stands for all. Python has no way to fill a disk, but it can limit a file's size.
FACTORING = """
import resource, signal, sys
import numpy as np
from kf_estimator.core import linalg
from kf_estimator.core.native import cache
if sys.argv[1:]:
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
with cache.on_first_miss(lambda: print("compiling")):
    print(linalg.square_root(np.array([[9.0]]))[0, 0], len(cache.write_faults))
"""


def factored(folder, *arguments):
    done = python("-B", "-c", FACTORING, *arguments, KF_ESTIMATOR_CACHE=str(folder))
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.slow
def test_a_damaged_cache_costs_one_compile(tmp_path):
    assert factored(tmp_path) == ["compiling", "3.0", "0"]
    (entry,) = tmp_path.iterdir()
    sound = entry.read_bytes()
    for damaged in (b"", sound[:-9], sound[:5000] + bytes(100) + sound[5100:]):
        entry.write_bytes(damaged)
        assert factored(tmp_path) == ["compiling", "3.0", "0"]
    assert factored(tmp_path) == ["3.0", "0"]


def test_a_full_disk_costs_a_compile_and_leaves_nothing(tmp_path):
    assert factored(tmp_path, "full") == ["compiling", "3.0", "1"]
    assert not list(tmp_path.iterdir())


def test_a_cache_that_cannot_be_made_gives_way_to_the_next(tmp_path):
    (tmp_path / "file").touch()
    assert factored(tmp_path / "file" / "cache")[-2:] == ["3.0", "0"]
