"""Does anything grow with time? 24 simulated hours in the estimator, and a bag ten times as long.

python benchmarks/soak.py [HOURS]
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from kf_estimator.startup import limit_blas_threads

limit_blas_threads()

from kf_estimator import Estimator, make_settings  # noqa: E402
from kf_estimator.offline import simulator  # noqa: E402

SECOND, LAP = 10**9, 600


def soak(hours):
    """The robot drives a ten-minute course again and again, and is carried back after each."""
    readings = simulator.Simulation(
        simulator.Scenario(duration=LAP, imu_rate=20, wheel_rate=10, gps_rate=1, parked=(200, 260))
    ).readings()
    estimator = Estimator(make_settings(simulator.configuration()))
    for frame, mount in simulator.MOUNTS.items():
        estimator.frames.add("base_link", frame, mount)
    estimator.prepare()
    tick, marks = simulator.START, []
    for hour in range(hours):
        start = time.process_time()
        for lap in range(6 * hour, 6 * hour + 6):
            shift = lap * LAP * SECOND
            for arrival, name, reading in readings:
                estimator.add(name, reading._replace(stamp=reading.stamp + shift), arrival + shift)
                if tick < arrival + shift:
                    estimate, tick = estimator.estimate_at(tick), tick + SECOND // 10
            estimator.health()
        marks.append(
            (
                (time.process_time() - start) / (6 * len(readings)),
                resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
            )
        )
    assert estimate.sigma("px") < 1
    (first_time, first_memory), (last_time, last_memory) = marks[0], marks[-1]
    ratios = f"time {last_time / first_time:.2f}, memory {last_memory / first_memory:.3f}"
    print(f"the last of {hours} hours over the first: {ratios}")


def cost(*arguments):
    """Return a command's seconds of CPU and its peak memory, in a process of its own."""
    command = [sys.executable, "-m", "kf_estimator", *map(str, arguments)]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, command
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss


def costs(folder, seconds):
    bag = Path(folder, str(seconds))
    draft = bag / "draft.yaml"
    cost("simulate", "-o", bag, "--duration", seconds)
    return {
        "init": cost("init", bag, "-o", draft),
        "tune": cost("tune", bag, "-c", draft, "-o", bag / "tuned.yaml"),
        "replay": cost("replay", bag, "-c", draft, "-o", bag / "out.tum"),
    }


def longer_bag():
    cost("compile")
    with tempfile.TemporaryDirectory() as folder:
        short, long = costs(folder, 120), costs(folder, 1200)
    for name in short:
        time_ratio, memory_ratio = (b / a for a, b in zip(short[name], long[name], strict=True))
        print(f"{name}, ten times the bag: time {time_ratio:.1f}, memory {memory_ratio:.2f}")


if __name__ == "__main__":
    longer_bag()
    soak(int(sys.argv[1]) if len(sys.argv) > 1 else 24)
