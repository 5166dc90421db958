"""Compiled kernels on disk. A fault of the cache costs a compile and nothing more.

Each entry is one file with its own checksum, named for its source, its argument types and the
machine. So a power cut cannot leave a half that passes for the whole, and what a build compiled in
one folder serves the copy that is installed in another.
"""

from __future__ import annotations

import ast
import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

_PACKAGE = Path(__file__).parents[2]
_BUILT = _PACKAGE / "_compiled"  # setup.py fills it
_IMPORT = re.compile(
    r"^(?:from kf_estimator\S* import (?:\([^)]*\)|.*)|import kf_estimator.*)", re.M
)
_CHECKSUM_BYTES = hashlib.sha256().digest_size

_miss_listeners: list[Callable[[], object]] = []
write_faults: list[OSError] = []
"""Why entries could be kept in no folder."""


@functools.cache
def folders() -> list[Path]:
    """Return the folders that may keep entries, in the order in which they are tried."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    given = os.environ.get("KF_ESTIMATOR_CACHE")
    if given and _is_ours(Path(given), creates=True) and os.access(given, os.W_OK):
        return [Path(given)]
    usual = [Path(home, "kf_estimator"), Path(_temporary_folder(), f"kf_estimator-{os.getuid()}")]
    return [Path(given), *usual] if given else usual


def _temporary_folder() -> str:
    try:
        return tempfile.gettempdir()
    except OSError:  # it looks for one that can be written
        return "/tmp"


def _is_ours(folder: Path, *, creates: bool = False) -> bool:
    """The cache holds code, so somebody else's folder will not do."""
    with contextlib.suppress(OSError):
        if creates:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder.stat().st_uid == os.getuid()
    return False


@contextlib.contextmanager
def on_first_miss(announce: Callable[[], object]) -> Iterator[None]:
    """Within the block, call this once, just before anything has to be compiled."""
    once = functools.cache(announce)
    _miss_listeners.append(once)
    try:
        yield
    finally:
        _miss_listeners.remove(once)


@functools.cache
def _imported_files(path: Path) -> list[Path]:
    modules: list[str] = []
    for statement in ast.parse("\n".join(_IMPORT.findall(path.read_text("utf-8")))).body:
        assert isinstance(statement, ast.Import | ast.ImportFrom)
        parent = f"{statement.module}." if isinstance(statement, ast.ImportFrom) else ""
        modules += [parent + alias.name for alias in statement.names]
    return [_file_of(name) for name in modules]


@functools.cache
def _file_of(name: str) -> Path:
    """Return the file of a module, or of the module that holds a name."""
    path = _PACKAGE.parent.joinpath(*name.split("."))
    found = (each for each in (path.with_suffix(".py"), path / "__init__.py") if each.is_file())
    return next(found, None) or _file_of(name.rpartition(".")[0])


@functools.cache
def _fingerprint(path: Path) -> str:
    """Hash a source file with all that it imports: numba alone overlooks a changed callee."""
    files, waiting = set(), [path]
    while waiting:
        if (file := waiting.pop()) not in files:
            files.add(file)
            waiting += _imported_files(file)
    return hashlib.sha256(b"".join(sorted(map(_digest, files)))).hexdigest()


@functools.cache
def _digest(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).digest()


class KernelCache(NullCache):
    """One function's entries, behind numba's interface."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _name(self, signature: Any, codegen: Any) -> str:
        function = self._function
        source = _fingerprint(Path(function.__code__.co_filename))
        arguments = tuple(getattr(signature, "args", signature))
        key = source, arguments, codegen.magic_tuple(), numba.__version__, sys.version_info[:2]
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:24]
        return f"{function.__module__.partition('.')[2]}.{function.__name__}-{digest}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Not numba's refresh of the context, which imports all that it can compile: that would be
        # a third of a node's start.
        rtsys.initialize(context)
        name = self._name(signature, context.codegen())
        for folder in (_BUILT, *filter(_is_ours, folders())):
            with contextlib.suppress(OSError):
                entry = (folder / name).read_bytes()
                checksum, content = entry[:_CHECKSUM_BYTES], entry[_CHECKSUM_BYTES:]
                if hashlib.sha256(content).digest() == checksum:
                    return CompileResult._rebuild(context, *pickle.loads(content))
        for announce in _miss_listeners:
            announce()
        context.refresh()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        assert not result.library.has_dynamic_globals, "an address holds in one process only"
        name, content = self._name(signature, result.library.codegen), dumps(result._reduce())
        fault = OSError("no folder of this user's can be made")
        for folder in (each for each in folders() if _is_ours(each, creates=True)):
            partial = folder / f".partial-{uuid.uuid4().hex}"
            try:
                partial.write_bytes(hashlib.sha256(content).digest() + content)
                os.replace(partial, folder / name)
                return
            except OSError as error:
                fault = OSError(f"{folder}: {error.strerror}")
                with contextlib.suppress(OSError):
                    partial.unlink()
        write_faults.append(fault)
