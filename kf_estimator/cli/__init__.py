"""The `kf-estimator` command: argument parsing and printing."""

from __future__ import annotations

import importlib
import io
import signal
import sys
from collections.abc import Sequence

from kf_estimator.cli.arguments import parser
from kf_estimator.files import InputError
from kf_estimator.threads import limit_blas_threads

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 for success, 2 for a mistake in the input, and 130 after Ctrl-C."""
    arguments = parser().parse_args(argv)
    limit_blas_threads()
    if argv is None:  # run as a program: let a kill remove partial files as Ctrl-C does
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        if isinstance(sys.stdout, io.TextIOWrapper):  # an ASCII terminal has no degree sign
            sys.stdout.reconfigure(errors="backslashreplace")
    try:
        importlib.import_module(f"kf_estimator.cli.{arguments.command}").run(arguments)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted; nothing was written", file=sys.stderr)
        return 130
    return 0
