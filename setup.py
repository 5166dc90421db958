import importlib.util
import os
import re
import runpy
import subprocess
import sys
from glob import glob
from pathlib import Path

from setuptools import find_packages, setup
from setuptools.command.build_py import build_py
from setuptools.command.develop import develop

NAME = "kf_estimator"
NODES = (
    *("estimator_node", "ekf_node", "ukf_node", "navsat_transform_node"),
    *("stamp_clock", "van_der_pol_source"),
)
LIBRARIES = runpy.run_path(f"{NAME}/dependencies.py")["LIBRARIES"]


def compile_kernels(folder, **environment):
    """Spare the node's first start the wait. A failure is said, and costs only that."""
    if importlib.util.find_spec("numba"):
        command = [sys.executable, "-B", "-m", NAME, "compile"]
        subprocess.run(command, cwd=folder, env={**os.environ, **environment})
    else:
        print(f"{NAME}: numba is missing; run tools/install_dependencies", file=sys.stderr)


class BuildWithKernels(build_py):
    """They are installed with the package, so they serve whichever user runs the node."""

    def run(self):
        super().run()
        if "install" in self.distribution.commands:  # a wheel must hold no code for one machine
            kernels = Path(self.build_lib, NAME, "_compiled").resolve()
            compile_kernels(self.build_lib, KF_ESTIMATOR_CACHE=str(kernels))


class DevelopWithKernels(develop):
    """For `colcon build --symlink-install`, into the user's own cache."""

    def run(self):
        super().run()
        if not self.uninstall:
            compile_kernels(".")


setup(
    name=NAME,
    version=re.search(r"<version>(.+)</version>", Path("package.xml").read_text())[1],
    description="State estimation for ROS 2 that drafts and tunes its own configuration",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={NAME: ["py.typed"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        (f"share/{NAME}/launch", glob("launch/*.launch.py")),
        (f"share/{NAME}/config", glob("config/*.yaml")),
    ],
    # ROS is left out: a robot has it from apt, and the library and command line do without.
    install_requires=[
        "backports.zstd; python_version < '3.14'",
        "lz4",
        *(library.requirement for library in LIBRARIES.values()),
    ],
    cmdclass={"build_py": BuildWithKernels, "develop": DevelopWithKernels},
    extras_require={
        "test": [
            "evo",
            "filterpy",
            "hypothesis",
            "mcap",
            "pykalman",
            "pymap3d",
            "pytest<9.1",
            "pyyaml",
            "pytest-xdist",
        ],
        "lint": ["import-linter", "mypy", "ruff"],
        "benchmark": ["dynamax", "filterpy", "kalman-py[jax]", "psutil", "statsmodels", "vqf"],
        "fuzz": ["atheris"],
    },
    entry_points={
        "console_scripts": [
            f"kf-estimator = {NAME}.cli:main",
            *(f"{node} = {NAME}.ros.main:{node}" for node in NODES),
        ]
    },
    zip_safe=False,
)
