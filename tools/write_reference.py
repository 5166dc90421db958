"""Write the tables of keys in docs/configuration.md from the settings' own descriptions."""

import dataclasses
from pathlib import Path

from kf_estimator.config.writing import spell
from kf_estimator.fusion.sensors import KINDS
from kf_estimator.fusion.settings import CalibrationSettings, SensorSettings, Settings

PAGE = Path(__file__).parents[1] / "docs" / "configuration.md"
TABLES = {
    "Keys": Settings,
    "Keys of each sensor": SensorSettings,
    "Keys of each state under `calibration`": CalibrationSettings,
}


def row(field):
    rules = {**field.metadata, "choices": KINDS} if field.name == "type" else field.metadata
    default = (
        "" if field.default in (None, (), "", dataclasses.MISSING) else f"`{spell(field.default)}`"
    )
    choices = f" One of {', '.join(rules['choices'])}." if "choices" in rules else ""
    meaning = rules["description"] + choices + " Live." * ("live" in rules)
    return f"| `{field.name}` | {default} | {meaning} |"


def page():
    parts = [PAGE.read_text().partition("## Keys\n")[0].rstrip()]
    for title, kind in TABLES.items():
        rows = "\n".join(map(row, dataclasses.fields(kind)))
        parts.append(f"## {title}\n\n| key | default | meaning |\n|---|---|---|\n{rows}")
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
