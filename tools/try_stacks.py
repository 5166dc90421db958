"""Install as the README says, build by colcon and run the main job, on what robots have.

An Ubuntu is modelled by its Python and PyPI's builds of its libraries. `debian` is this machine's
own packages under apt's Python, and installs them. ROS comes from wheels on all.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("KF_ESTIMATOR_DATA", ROOT.parent / "shared" / "data")).resolve()


class Stack(NamedTuple):
    python: str
    distribution: str
    wheels: str
    """The nearest ROS that has wheels."""


STACKS = {
    "ubuntu-22.04": Stack("3.10", "humble", "jazzy"),
    "ubuntu-24.04": Stack("3.12", "jazzy", "jazzy"),
    "ubuntu-26.04": Stack("3.14", "lyrical", "kilted"),
    "debian": Stack("", "jazzy", "jazzy"),
}
COLCON = [
    f"colcon-{part}"
    for part in ("bash", "core", "python-setup-py", "recursive-crawl", "ros", "test-result")
]
RELEASES = [
    *(("humble", "ubuntu:jammy"), ("jazzy", "ubuntu:noble"), ("kilted", "ubuntu:noble")),
    *(("lyrical", "ubuntu:resolute"), ("jazzy", "debian:bookworm"), ("lyrical", "debian:trixie")),
]
VERSIONS = """import matplotlib, numpy, scipy
print([(each.__version__, each.__file__) for each in (matplotlib, numpy, scipy)])"""


def run(*command, **options):
    words = list(map(str, command))
    done = subprocess.run(
        words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )
    if done.returncode:
        sys.exit(f"{done.stdout}\nfailed: {' '.join(words)}")
    return done.stdout


def interpreter(version):
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for path in (*pyenv.glob(f"versions/{version}.*/bin/python"), shutil.which(f"python{version}")):
        if path and not subprocess.run([path, "-c", ""], capture_output=True).returncode:
            return path
    sys.exit(f"there is no Python {version} on the PATH or in pyenv; name only the other stacks")


def make_machine(name, stack, folder):
    """Return a Python that has what a robot has after rosdep: ROS, colcon and apt's libraries."""
    python = folder / "bin" / "python"
    if (folder / "ready").exists():
        return python
    if stack.python:
        run(interpreter(stack.python), "-m", "venv", "--clear", folder)
        libraries = ["--requirement", ROOT / "tools" / "stacks" / f"{name}.txt", *COLCON]
    else:
        keys = re.findall(r">(python3-[\w.-]+)<", (ROOT / "package.xml").read_text())
        packages = [*keys, *(f"python3-{each}" for each in (*COLCON, "dev", "venv")), "colcon"]
        for step in (["update"], ["install", "--yes", *packages]):
            run(*["sudo"] * bool(os.geteuid()), "apt-get", *step)
        run("/usr/bin/python3", "-m", "venv", "--clear", "--system-site-packages", folder)
        libraries = [
            "numpy==" + run(python, "-c", "import numpy; print(numpy.__version__)").strip()
        ]
    ros = ROOT / "tools" / f"ros-{stack.wheels}.txt"
    cmake = [] if shutil.which("cmake") else ["cmake<4"]
    run(python, "-m", "pip", "install", "--no-compile", *libraries, "--requirement", ros, *cmake)
    run(python, ROOT / "tools" / "generate_interfaces.py", "tf2_msgs")
    (folder / "ready").touch()
    return python


def try_stack(name, folder, options):
    stack, workspace, home = STACKS[name], folder / "workspace", folder / "home"
    python = make_machine(name, stack, folder / "machine")
    source = workspace / "src" / "kf_estimator"
    for old in (workspace, home):
        shutil.rmtree(old, ignore_errors=True)
    shutil.copytree(
        ROOT,
        source,
        ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "out", "build"),
    )
    environment = {**os.environ, "ROS_DISTRO": stack.distribution, "KF_ESTIMATOR_DATA": str(DATA)}
    environment.pop("KF_ESTIMATOR_CACHE", None)
    # Apart from the other stacks' and the tests', so that all may run at once.
    environment["KF_ESTIMATOR_TEST_DOMAIN"] = str(215 + list(STACKS).index(name))

    def in_workspace(*command, is_sourced=False, **more):
        sourced = ["bash", "-c", '. install/setup.bash && exec "$@"', "bash"] * is_sourced
        return run(*sourced, python, *command, cwd=workspace, env={**environment, **more})

    def colcon_test(label):
        in_workspace("-m", "colcon", "test", "--return-code-on-test-failure")
        print(f"  colcon test {label}:", in_workspace("-m", "colcon", "test-result").strip())

    before = in_workspace("-c", VERSIONS)
    in_workspace(source / "tools" / "install_dependencies", "--no-apt")
    if in_workspace("-c", VERSIONS) != before:
        sys.exit(f"{name}: the installer has changed numpy, scipy or matplotlib")
    in_workspace("-m", "colcon", "build", XDG_CACHE_HOME=str(home / "builder"))
    checks = "-m", "pytest", "-q", source / "test" / "installed" / "check_workspace.py"
    printed = in_workspace(*checks, is_sourced=True, XDG_CACHE_HOME=str(home / "robot"))
    print(f"{name}: {printed.strip().splitlines()[-1]}", flush=True)
    if options.colcon_test:
        in_workspace("-m", "pip", "uninstall", "--yes", "rosbags")
        colcon_test("with only what package.xml declares")


def resolve_with_rosdep(rosdistro, folder):
    run(sys.executable, "-m", "venv", folder)
    run(folder / "bin" / "pip", "install", "rosdep", "setuptools<80")
    rules = (
        f"yaml {(rosdistro / 'rosdep' / name).as_uri()}\n" for name in ("base.yaml", "python.yaml")
    )
    (folder / "default.list").write_text("".join(rules))
    environment = {
        **os.environ,
        "ROS_HOME": str(folder),
        "ROSDEP_SOURCE_PATH": str(folder),
        "ROSDISTRO_INDEX_URL": (rosdistro / "index-v4.yaml").as_uri(),
    }
    for distribution, system in RELEASES:
        environment["ROS_DISTRO"] = distribution
        rosdep = folder / "bin" / "rosdep", "--rosdistro", distribution, "--os", system
        run(*rosdep, "update", env=environment)
        skipped = ["--skip-keys=python3-ruamel.yaml"] * system.startswith(
            "debian"
        )  # as the installer
        words = "install", "--simulate", "--reinstall", "--from-paths", ROOT, *skipped
        packages = re.findall(r"apt-get install (\S+)", run(*rosdep, *words, env=environment))
        has_numba = "python3-numba" in packages
        print(f"rosdep, {distribution} on {system}: {len(packages)} packages, numba: {has_numba}")
        if has_numba and system == "ubuntu:noble":
            sys.exit("Ubuntu 24.04 has no python3-numba, though rosdep maps the key")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(STACKS)}; by default all")
    parser.add_argument("--colcon-test", action="store_true", help="run that too; it takes minutes")
    parser.add_argument("--rosdistro", type=Path, help="a copy of ros/rosdistro, to try rosdep on")
    parser.add_argument("--keep", type=Path, help="a folder in which the stacks stay for next time")
    options = parser.parse_args()
    if unknown := set(options.names) - STACKS.keys():
        parser.error(f"there is no stack {unknown.pop()}")
    with tempfile.TemporaryDirectory() as temporary:
        folder = (options.keep or Path(temporary)).resolve()
        if options.rosdistro:
            resolve_with_rosdep(options.rosdistro.resolve(), folder / "rosdep")
        for name in options.names or STACKS:
            start = time.monotonic()
            try_stack(name, folder / name, options)
            print(f"  in {time.monotonic() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
