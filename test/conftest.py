import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parents[1]

# Before ROS is imported: stay on this machine, in a domain that parallel workers do not share.
os.environ.update(
    ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST", ROS_DOMAIN_ID=str(1 + os.getpid() % 100)
)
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
