from __future__ import annotations

import argparse
import time

from kf_estimator.config import loading
from kf_estimator.config.document import read_document
from kf_estimator.core.native import cache
from kf_estimator.files import InputError
from kf_estimator.fusion.estimator import Estimator
from kf_estimator.fusion.settings import Settings
from kf_estimator.models.robot import ROBOT_MODELS

_FILTERS = ("ekf", "ukf", "srukf", "ekf2", "pf")


def _with_every_sensor(model: str, filter_name: str) -> Settings:
    kinds: tuple[str, ...] = ("imu", "odometry", "gnss", "gnss_velocity", "range", "landmark")
    kinds = kinds[:1] if model == "attitude" else kinds
    sensors = {kind: {"type": kind} for kind in (*kinds, "magnetometer")}
    return loading.make_settings(
        {"model": model, "filter": filter_name, "sensors": sensors, "landmarks": {"a": [0, 0]}}
    )


def run(arguments: argparse.Namespace) -> None:
    if arguments.config:
        found = loading.sources(read_document(arguments.config))
        wanted = [source.settings() for source in found if source.is_filter]
    else:
        wanted = [_with_every_sensor(model, name) for model in ROBOT_MODELS for name in _FILTERS]
    start = time.monotonic()
    with cache.on_first_miss(lambda: print("compiling, for about a minute", flush=True)):
        for settings in wanted:
            Estimator(settings).prepare()
    if cache.write_faults:
        raise InputError(
            f"the compiled code cannot be kept ({cache.write_faults[0]}), so each start will"
            " compile; make room, or name a folder in KF_ESTIMATOR_CACHE"
        )
    print(f"all is compiled, after {time.monotonic() - start:.0f} s")
