import importlib
import os
import re
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parents[1]
# Here and not in pyproject.toml, which Ubuntu 22.04's pytest cannot do.
sys.path[:0] = [
    str(ROOT / each) for each in ("", "test", "test/config", "test/node", "test/offline")
]
sys.path.append(str(ROOT / "benchmarks"))

# As the executables do, before numpy is imported.
importlib.import_module("kf_estimator.startup").prepare_process()

# What package.xml does not declare: peers to compare with, and interfaces that are optional.
UNDECLARED = "bond|evo|filterpy|geographic_msgs|mcap|pykalman|pymap3d|robot_localization|rosbags"

# Before ROS is imported: stay on this machine, in a domain that parallel workers do not share.
DOMAIN = os.environ.get("KF_ESTIMATOR_TEST_DOMAIN", str(1 + os.getpid() % 100))
os.environ.update(ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST", ROS_DOMAIN_ID=DOMAIN)
if os.environ.get("ROS_DISTRO") == "humble":
    os.environ["ROS_LOCALHOST_ONLY"] = "1"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def skip_if_a_library_is_missing(report):
    """So `colcon test` runs what it can. `make test` has installed all, and skips nothing so."""
    if report.failed and "KF_ESTIMATOR_ALL_INSTALLED" not in os.environ:
        pattern = rf"^E .*(?:No module named '({UNDECLARED})\b|({UNDECLARED}) is not installed)"
        if match := re.search(pattern, str(report.longrepr), re.MULTILINE):
            reason = f"it needs {match[1] or match[2]}, which package.xml does not declare"
            report.outcome, report.longrepr = "skipped", (report.fspath, 0, reason)


@pytest.hookimpl(hookwrapper=True)
def pytest_make_collect_report():
    skip_if_a_library_is_missing((yield).get_result())


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport():
    skip_if_a_library_is_missing((yield).get_result())


@pytest.fixture(scope="session")
def data():
    """The folder of recordings and reference series, which belong to others."""
    folder = Path(os.environ.get("KF_ESTIMATOR_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no outside data at {folder}: set KF_ESTIMATOR_DATA")
    return folder


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """A folder from `kf-estimator simulate`."""
    from helpers import succeed

    folder = tmp_path_factory.mktemp("simulated")
    succeed("simulate", "-o", folder, "--duration", 60)
    return folder


@pytest.fixture(scope="session")
def short(tmp_path_factory):
    """A shorter one, with its replay as reference.tum."""
    from helpers import succeed

    folder = tmp_path_factory.mktemp("short")
    succeed("simulate", "-o", folder, "--duration", 12)
    succeed("replay", folder, "-c", folder / "config.yaml", "-o", folder / "reference.tum")
    return folder
