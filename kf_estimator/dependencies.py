"""The libraries that the package needs, and the command that installs one on this machine.

It uses only the standard library, since setup.py and the installer read it before all else.
"""

from __future__ import annotations

import contextlib
import importlib.metadata
import importlib.util
import os
import platform
import re
import shlex
import sys
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple


class Library(NamedTuple):
    name: str
    """As pip knows it."""
    floor: str
    debian: str = ""
    """Its package, if Debian and Ubuntu have one."""

    @property
    def requirement(self) -> str:
        return f"{self.name}>={self.floor}"

    def version(self) -> str:
        """Return the installed version, or nothing."""
        try:
            return importlib.metadata.version(self.name)
        except importlib.metadata.PackageNotFoundError:
            return ""

    def is_too_old(self) -> bool:
        have, need = ([*map(int, re.findall(r"\d+", v))] for v in (self.version(), self.floor))
        return bool(have) and have < need


# By module. The floors are what Ubuntu 22.04 ships.
LIBRARIES = {
    "numpy": Library("numpy", "1.21", "python3-numpy"),
    "scipy": Library("scipy", "1.8", "python3-scipy"),
    "numba": Library("numba", "0.55", "python3-numba"),
    "pyproj": Library("pyproj", "3.3", "python3-pyproj"),
    "ruamel.yaml": Library("ruamel.yaml", "0.17", "python3-ruamel.yaml"),
    "transforms3d": Library("transforms3d", "0.3.1", "python3-transforms3d"),
    "matplotlib": Library("matplotlib", "3.5", "python3-matplotlib"),
    "PIL": Library("pillow", "9.0", "python3-pil"),
    "tqdm": Library("tqdm", "4.57", "python3-tqdm"),
    "rosbags": Library("rosbags", "0.11.9"),
}
TO_ESTIMATE = ("numpy", "scipy", "numba", "pyproj", "ruamel.yaml", "transforms3d")
TO_READ_BAGS = ("rosbags", "tqdm")
TO_REPORT = ("matplotlib", "PIL")

# Modules that a library brings along.
_BROUGHT_BY = {
    "llvmlite": "numba",
    "ruamel": "ruamel.yaml",
    **dict.fromkeys(("lz4", "backports", "apsw"), "rosbags"),
}
_ROS_PACKAGE = re.compile(r"rclpy|rcl_interfaces|builtin_interfaces|\w+_(msgs|srvs)")


class MissingDependencyError(ImportError):
    """A library is absent or broken. The message is one line, with the command that mends it."""


def is_installed(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except ImportError:
        return False


def os_release() -> dict[str, str]:
    try:
        return platform.freedesktop_os_release()
    except OSError:
        return {}


def apt_ships(module: str) -> bool:
    """As package.xml's conditions have it: Ubuntu 24.04 has no numba."""
    is_noble = os.environ.get("ROS_DISTRO") in ("jazzy", "kilted") or (
        os_release().get("UBUNTU_CODENAME") == "noble"
    )
    return bool(LIBRARIES[module].debian) and not (module == "numba" and is_noble)


def pip_command(modules: Iterable[str]) -> list[str]:
    """Return the words of a command that adds libraries, and leaves numpy as it is.

    Left to itself pip may bring a newer numpy, beside which apt's scipy no longer imports.
    """
    wanted = [LIBRARIES[module].requirement for module in modules]
    numpy = LIBRARIES["numpy"].version()
    is_managed = Path(sysconfig.get_path("stdlib"), "EXTERNALLY-MANAGED").exists()
    consent = ["--break-system-packages"] * (is_managed and sys.prefix == sys.base_prefix)
    pins = [f"numpy=={numpy}"] * bool(numpy)
    return [sys.executable, "-m", "pip", "install", *consent, *wanted, *pins]


def _remedy(modules: list[str]) -> str:
    from_apt = [m for m in modules if apt_ships(m) and not LIBRARIES[m].is_too_old()]
    apt = f"sudo apt install {' '.join(LIBRARIES[module].debian for module in from_apt)}"
    if sys.prefix != "/usr":  # a Python of the user's own, which need not see apt's libraries
        aside = (
            f" (for the system's Python: {apt})" if from_apt and "ROS_DISTRO" in os.environ else ""
        )
        return shlex.join(pip_command(modules)) + aside
    from_pip = [module for module in modules if module not in from_apt]
    return " && ".join(
        [apt] * bool(from_apt) + [shlex.join(pip_command(from_pip))] * bool(from_pip)
    )


def require(modules: Iterable[str]) -> None:
    """Fail now, and not after the work, for a library that is imported only when it is needed."""
    if missing := [module for module in modules if not is_installed(module)]:
        listed = " and ".join(LIBRARIES[module].name for module in missing)
        verb = "is" if len(missing) == 1 else "are"
        raise MissingDependencyError(f"{listed} {verb} not installed; run: {_remedy(missing)}")


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Turn a failed import of a dependency, whatever it raised, into a MissingDependencyError."""
    try:
        yield
    except MissingDependencyError:
        raise
    except Exception as error:
        for name in _being_imported(error):
            if (module := _BROUGHT_BY.get(name, name)) in LIBRARIES:
                raise MissingDependencyError(_fault_of(module, error)) from None
            if _ROS_PACKAGE.fullmatch(name):
                raise MissingDependencyError(_ros_fault_of(name, error)) from None
        raise


def _being_imported(error: Exception) -> list[str]:
    """Name the top-level packages whose import the error broke off, outermost first."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    names = [f.f_globals.get("__name__", "") for f in frames if f.f_code.co_name == "<module>"]
    names += [error.name or ""] if isinstance(error, ImportError) else []
    return [name.partition(".")[0] for name in names]


def _fault_of(module: str, error: Exception) -> str:
    library, cause = LIBRARIES[module], " ".join(str(error).split())[:120]
    if not is_installed(module):
        return f"{library.name} is not installed; run: {_remedy([module])}"
    if library.is_too_old():
        return f"{library.name} {library.version()} is too old; run: {_remedy([module])}"
    remedy, numpy = _remedy([module]), importlib.util.find_spec("numpy")
    apts = Path("/usr/lib/python3/dist-packages/numpy/__init__.py")
    is_shadowed = numpy and apts.exists() and sys.prefix == "/usr" and numpy.origin != str(apts)
    if is_shadowed and not isinstance(error, ModuleNotFoundError):
        words = [w if w != "install" else "uninstall" for w in pip_command([]) if "==" not in w]
        cause, remedy = f"{cause}; pip's numpy hides apt's", shlex.join([*words, "numpy"])
    return f"{library.name} cannot be imported ({cause}); run: {remedy}"


def _ros_fault_of(package: str, error: Exception) -> str:
    distribution, cause = os.environ.get("ROS_DISTRO"), " ".join(str(error).split())[:120]
    if not distribution:
        return f"the node needs ROS 2: source its setup file first ({cause})"
    name = f"ros-{distribution}-{package.replace('_', '-')}"
    return f"{package} cannot be imported ({cause}); run: sudo apt install {name}"
