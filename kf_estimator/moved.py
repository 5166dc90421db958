"""Modules under the names that they had in earlier releases."""

from __future__ import annotations

import importlib
import importlib.machinery
import sys
from types import ModuleType

_TO_MODELS = "augmentation densities evaluation functions integration jitting linear"
_TO_FILTERS = (
    "extended gaussian grid innovation mixture parallel particle resampling second_order"
    " sigma_points smoothing square_root unscented weighted"
)
_TO_POLICIES = "anchoring coasting locating recovery standing"
MOVED = {
    **{f"core.{name}": f"core.models.{name}" for name in _TO_MODELS.split()},
    **{f"core.{name}": f"core.filters.{name}" for name in _TO_FILTERS.split()},
    "core.filter": "core.filters.base",
    **{f"fusion.{name}": f"fusion.policies.{name}" for name in _TO_POLICIES.split()},
    "fusion.assessment": "fusion.health.assessment",
    "fusion.robot_system": "fusion.systems.robot",
    "fusion.system": "fusion.systems.base",
    "fusion.track": "fusion.tracking.track",
    "threads": "startup",
}


class OldNames:
    """An importer that gives the module itself under its old name, and no copy of it."""

    def find_spec(self, name: str, *_: object) -> importlib.machinery.ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        is_moved = package == __package__ and rest in MOVED
        return importlib.machinery.ModuleSpec(name, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: object) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        name = MOVED[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = importlib.import_module(f"{__package__}.{name}")
