"""A node's parameters as a configuration source, and settings as declared parameters."""

from __future__ import annotations

import array
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node
from rclpy.parameter import Parameter

from kf_estimator.config import loading, schema
from kf_estimator.config.document import Block, Document, read_document
from kf_estimator.config.loading import NODE_KEYS, Source
from kf_estimator.files import InputError

_CONFIG_FILE = "A file to read with this package's own, more forgiving parser."


def plain(value: Any) -> Any:
    return list(value) if isinstance(value, array.array) else value


def read_source(node: Node, *, is_navsat: bool = False) -> Source:
    """Join `config_file`, if there is one, and the parameters that ROS gave the node."""
    given = {name: plain(each.value) for name, each in node.get_parameters_by_prefix("").items()}
    path = given.get("config_file")
    given = {key: value for key, value in given.items() if key.split(".")[0] not in NODE_KEYS}
    name = node.get_fully_qualified_name()
    if not path:
        return _from_ros(node, Source(Block(name, given)), is_navsat)

    document = read_document(Path(str(path)).expanduser())
    fitting = [s for s in loading.sources(document) if (s.is_navsat if is_navsat else s.is_filter)]
    source = loading.merged(document, name)
    if not (source.is_filter or (is_navsat and source.block.values)):
        if len(fitting) != 1:
            raise InputError(_no_block(document, name))
        source = fitting[0]
        source.warn(source.block.name, f"this block is used, though the node is {name}")
    wants_sim_time = schema.scalar(
        bool, source.block.values.get("use_sim_time", False), "use_sim_time"
    )
    if wants_sim_time and "use_sim_time" not in node._parameter_overrides:
        node.set_parameters([Parameter("use_sim_time", value=True)])
    joined = source.changed(given)
    joined.warnings += source.warnings
    return joined


def _from_ros(node: Node, source: Source, is_navsat: bool) -> Source:
    """Look into the --params-file files for what ROS passed over, and for lines to name."""
    name = source.block.name
    for path in (b for a, b in zip(sys.argv, sys.argv[1:], strict=False) if a == "--params-file"):
        try:
            document = read_document(Path(path))
        except InputError:
            continue  # ROS has read it, and that is what counts
        fitting = [
            s for s in loading.sources(document) if (s.is_navsat if is_navsat else s.is_filter)
        ]
        if not fitting:
            continue
        own = loading.merged(document, name)
        if own.block.values and own.block.values.keys() & source.block.values.keys() - {
            "use_sim_time"
        }:
            source.path, source.block.lines = document.path, own.block.lines
            source.warnings += document.warnings
        if is_navsat and source.path is None:
            source.warnings.append(_no_block(document, name))
        elif not (is_navsat or source.is_filter):
            raise InputError(_no_block(document, name))
    return source


def _no_block(document: Document, name: str) -> str:
    blocks = ", ".join(block.name for block in document.blocks)
    return (
        f"{document.path}: this node is {name}, but the file's blocks are for {blocks};"
        " rename the block or the node, or name the block /**"
    )


def declare(node: Node, parameters: Iterable[schema.Parameter]) -> None:
    """Declare each parameter with its description and the value that is in force."""
    path = node.get_parameter_or("config_file", Parameter("", value="")).value
    listed = {
        p.key: p for p in (*parameters, schema.Parameter("config_file", path, _CONFIG_FILE, False))
    }
    for key in listed:
        if node.has_parameter(key):
            node.undeclare_parameter(key)
    # Dynamic typing lets 3 stand for 3.0, and leaves what is unset without a value.
    declarations = [
        (key, value, ParameterDescriptor(description=description, dynamic_typing=True))
        for key, value, description, _ in listed.values()
    ]
    node.declare_parameters("", declarations, ignore_override=True)
