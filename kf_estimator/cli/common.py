"""What several commands do alike."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm

from kf_estimator.config import loading
from kf_estimator.config.document import Document, parse_value, read_document
from kf_estimator.config.loading import Source
from kf_estimator.files import InputError
from kf_estimator.fusion.frames import Transform
from kf_estimator.fusion.navsat import NavsatSettings
from kf_estimator.fusion.settings import Settings
from kf_estimator.offline.replay import StaticTransform


@dataclass
class Loaded:
    document: Document
    source: Source
    settings: Settings
    navsat: NavsatSettings | None


def warn(remarks: Iterable[str]) -> None:
    for remark in dict.fromkeys(remarks):
        print(f"warning: {remark}", file=sys.stderr)


def progress_bar(total: int | None, description: str, unit: str) -> Any:
    """Return a bar that shows only on a terminal."""
    return tqdm(
        total=total, desc=description, unit=unit, disable=None, leave=False, unit_scale=True
    )


def changes(arguments: argparse.Namespace) -> dict[str, Any]:
    found = {}
    for text in getattr(arguments, "set", []):
        key, equals, value = text.replace(":=", "=", 1).partition("=")
        if not (key and equals):
            raise InputError(f"--set {text}: write KEY=VALUE, such as filter=ukf")
        found[key] = parse_value(value, f"--set {key}")
    return found


def load(arguments: argparse.Namespace) -> Loaded:
    document = read_document(arguments.config)
    return load_block(document, loading.choose(document, arguments.node), arguments)


def load_block(document: Document, chosen: Source, arguments: argparse.Namespace) -> Loaded:
    source = chosen.changed(changes(arguments))
    if source.is_navsat:
        raise InputError(
            f"{document.path}: {source.block.name} is no filter; name one that it feeds"
        )
    settings = source.settings()
    warn(chosen.warnings + source.warnings)
    chains = [each for each in loading.sources(document) if each.is_navsat]
    return Loaded(document, source, settings, chains[0].navsat_settings() if chains else None)


def static_transforms(arguments: argparse.Namespace) -> list[StaticTransform]:
    found = []
    for *numbers, parent, child in arguments.static_tf:
        try:
            found.append((parent, child, Transform.from_xyz_rpy([float(n) for n in numbers])))
        except ValueError:
            raise InputError(f"--static-tf: {' '.join(numbers)} must be six numbers") from None
    return found
