"""Where compiled kernels are kept."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^(?:from|import) kf_estimator\.([\w.]+) (?:import|as) ", re.MULTILINE)


@functools.cache
def cache_root() -> Path | None:
    """Return the first folder that can be written; the install itself may be read-only."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    candidates = (
        os.environ.get("KF_ESTIMATOR_CACHE"),
        Path(home, "kf_estimator"),
        Path(tempfile.gettempdir(), f"kf_estimator-{os.getuid()}"),
    )
    for folder in [Path(str(each)) for each in candidates if each]:
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code, so somebody else's folder will not do.
            if folder.stat().st_uid == os.getuid() and os.access(folder, os.W_OK):
                return folder
    return None


@functools.cache
def _fingerprint(path: Path) -> str:
    """Hash a source file with those it imports: numba alone overlooks a changed callee."""
    source = path.read_bytes()
    digest = hashlib.sha256(source)
    for name in _IMPORT.findall(source):
        module = _PACKAGE.joinpath(*name.decode().split("."))
        imported = module / "__init__.py" if module.is_dir() else module.with_suffix(".py")
        digest.update(_fingerprint(imported).encode())
    return digest.hexdigest()[:16]


class _Cache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Load without first importing all that numba can compile, a third of a node's start."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def cache_for(function: Callable[..., Any]) -> Any:
    """Return numba's cache of a function, in a folder that is named for its source."""
    root = cache_root()
    if root is None:
        return NullCache()
    config: Any = numba.config
    previous = config.CACHE_DIR
    config.CACHE_DIR = str(root / _fingerprint(Path(function.__code__.co_filename)))
    try:
        return _Cache(function)
    finally:
        config.CACHE_DIR = previous
