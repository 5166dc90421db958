from __future__ import annotations

import argparse
import time

from kf_estimator.cli import common
from kf_estimator.config import loading
from kf_estimator.config.document import read_document
from kf_estimator.core.native.cache import cache_root
from kf_estimator.files import InputError
from kf_estimator.fusion.estimator import Estimator
from kf_estimator.fusion.settings import Settings
from kf_estimator.models.robot import ROBOT_MODELS

_FILTERS = ("ekf", "ukf", "srukf", "ekf2", "pf")


def _with_every_sensor(model: str, filter_name: str) -> Settings:
    kinds = ("imu", "odometry", "gnss", "gnss_velocity", "range", "landmark")
    sensors = {kind: {"type": kind} for kind in kinds}
    return loading.make_settings(
        {"model": model, "filter": filter_name, "sensors": sensors, "landmarks": {"a": [0, 0]}}
    )


def run(arguments: argparse.Namespace) -> None:
    if cache_root() is None:
        raise InputError("no cache folder can be written; name one in KF_ESTIMATOR_CACHE")
    if arguments.config:
        found = loading.sources(read_document(arguments.config))
        wanted = [source.settings() for source in found if source.is_filter]
    else:
        wanted = [_with_every_sensor(model, name) for model in ROBOT_MODELS for name in _FILTERS]
    start = time.monotonic()
    with common.progress_bar(len(wanted), "compile", " filters") as bar:
        for settings in wanted:
            Estimator(settings).prepare()
            bar.update()
    print(f"compiled in {time.monotonic() - start:.0f} s, into {cache_root()}")
