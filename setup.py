import re
from glob import glob
from pathlib import Path

from setuptools import find_packages, setup

NAME = "kf_estimator"
NODES = ("estimator_node", "ekf_node", "ukf_node", "navsat_transform_node", "van_der_pol_source")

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
        "matplotlib>=3.5",
        "numba>=0.57",
        "numpy>=1.21",
        "pillow",
        "pyproj>=3.3",
        "rosbags>=0.11.9",
        "ruamel.yaml>=0.17",
        "scipy>=1.8",
        "tqdm>=4.57",
        "transforms3d>=0.4.1",
    ],
    extras_require={
        "test": [
            "evo",
            "filterpy",
            "hypothesis",
            "mcap",
            "pykalman",
            "pymap3d",
            "pytest<9.1",
            "pytest-xdist",
        ],
        "lint": ["import-linter", "mypy", "ruff"],
        "benchmark": ["dynamax", "filterpy", "kalman-py[jax]", "psutil", "statsmodels"],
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
