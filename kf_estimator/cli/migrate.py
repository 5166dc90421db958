from __future__ import annotations

import argparse

from kf_estimator.cli import common
from kf_estimator.config import loading
from kf_estimator.config.document import read_document
from kf_estimator.config.migration import advice, migrated
from kf_estimator.files import InputError, check_output
from kf_estimator.messages.pipeline import Pipeline


def run(arguments: argparse.Namespace) -> None:
    check_output(arguments.output, [arguments.config])
    document = read_document(arguments.config)
    found = loading.sources(document)
    filters = [loading.choose(document, arguments.node)] if arguments.node else found
    filters = [source for source in filters if source.is_robot_localization]
    if not filters:
        raise InputError(f"{arguments.config}: it holds no robot_localization filter")
    suggestions: list[str] = []
    for source in filters:
        with source.locating_errors():
            suggestions += advice(Pipeline(source.settings()).settings)
        common.warn(source.warnings)
    blocks = filters + [source for source in found if source.is_navsat]
    common.write_configuration(arguments.output, migrated(blocks, list(dict.fromkeys(suggestions))))
    print(f"wrote {arguments.output}, which gives the same trajectory. To gain more:")
    print("\n".join(f"  - {text}" for text in dict.fromkeys(suggestions)))
