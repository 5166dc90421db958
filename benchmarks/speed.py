"""The table of docs/performance.md: each row beside its peer, in one run.

python benchmarks/speed.py [node steps linear nonlinear particles replay tune late growth]
"""

import importlib
import sys

from kf_estimator.startup import prepare_process

SECTIONS = {
    "node": ("node_speed", "rows"),
    "steps": ("core_speed", "steps"),
    "particles": ("core_speed", "particles"),
    "replay": ("fusion_speed", "replay"),
    "tune": ("fusion_speed", "tuning_pass"),
    "late": ("fusion_speed", "lateness"),
    "linear": ("core_speed", "linear_sequences"),
    "nonlinear": ("core_speed", "nonlinear_sequences"),
    "growth": ("fusion_speed", "growth"),
}

if __name__ == "__main__":
    prepare_process()
    if not set(sys.argv[1:]) <= set(SECTIONS):
        sys.exit(__doc__)
    print("| work | ours | beside | ours over theirs |\n|---|---|---|---|")
    for section in sys.argv[1:] or SECTIONS:
        module, function = SECTIONS[section]
        for row in getattr(importlib.import_module(module), function)():
            print(row, flush=True)
