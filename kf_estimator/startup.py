"""What every executable does before it imports a library, and how users call it."""

import gc
import os
import shlex
import shutil
import sys
from pathlib import Path


def prepare_process() -> None:
    limit_blas_threads()
    # Readings are many small tuples without cycles, which each collection would look through.
    gc.set_threshold(50_000)
    # colcon's wrapper script sets this. pkg_resources, which an older numba imports, would then
    # insist on every library of the package, even those that this program does not use.
    vars(sys.modules["__main__"]).pop("__requires__", None)


def limit_blas_threads() -> None:
    """Call before numpy is imported: threads only spin on matrices this small."""
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")


def command_line(*arguments: object) -> str:
    """Spell a `kf-estimator` command as it can be typed here: colcon puts none on the PATH."""
    if Path(sys.argv[0]).parent.parts[-2:] == ("lib", "kf_estimator"):
        program = ["ros2", "run", "kf_estimator", "kf-estimator"]
    elif shutil.which("kf-estimator"):
        program = ["kf-estimator"]
    else:
        program = [sys.executable, "-m", "kf_estimator"]
    return shlex.join([*program, *map(str, arguments)])
