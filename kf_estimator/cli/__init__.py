"""The `kf-estimator` command: argument parsing and printing."""

from __future__ import annotations

import argparse
import importlib
import io
import signal
import sys
from collections.abc import Sequence

from kf_estimator import dependencies
from kf_estimator.cli.arguments import parser
from kf_estimator.files import InputError
from kf_estimator.startup import prepare_process

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 for success, 2 for a mistake in the input, and 130 after Ctrl-C."""
    arguments = parser().parse_args(argv)
    prepare_process()
    if argv is None:  # run as a program: let a kill remove partial files as Ctrl-C does
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        if isinstance(sys.stdout, io.TextIOWrapper):  # an ASCII terminal has no degree sign
            sys.stdout.reconfigure(errors="backslashreplace")
    try:
        dependencies.require(_libraries(arguments))
        with dependencies.explained():
            importlib.import_module(f"kf_estimator.cli.{arguments.command}").run(arguments)
    except (InputError, OSError, dependencies.MissingDependencyError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted; nothing was written", file=sys.stderr)
        return 130
    return 0


def _libraries(arguments: argparse.Namespace) -> list[str]:
    has_bag = arguments.command in ("simulate", "tune") or bool(getattr(arguments, "bag", None))
    return [
        *dependencies.TO_ESTIMATE,
        *dependencies.TO_READ_BAGS * has_bag,
        *dependencies.TO_REPORT * bool(getattr(arguments, "report", None)),
    ]
