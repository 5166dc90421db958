"""A node's parameters as a configuration source, and settings as declared parameters."""

from __future__ import annotations

import array
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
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
    given = _values(node)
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
            source.overridden = _keys_of_arguments()
        if is_navsat and source.path is None:
            source.warnings.append(_no_block(document, name))
        elif not (is_navsat or source.is_filter):
            raise InputError(_no_block(document, name))
    return source


def _keys_of_arguments() -> frozenset[str]:
    pairs = zip(sys.argv, sys.argv[1:], strict=False)
    return frozenset(b.partition(":=")[0] for a, b in pairs if a in ("-p", "--param"))


def _no_block(document: Document, name: str) -> str:
    blocks = ", ".join(block.name for block in document.blocks)
    return (
        f"{document.path}: this node is {name}, but the file's blocks are for {blocks};"
        " rename the block or the node, or name the block /**"
    )


class ConfiguredNode(Node):
    """A node whose parameters are the settings in force, such that a dump of them starts it again.

    So a key is declared only while it has a value, and never beside keys below it. The others can
    be described and set all the same.
    """

    def __init__(self, name: str) -> None:
        self._descriptions: dict[str, str] = {}
        self._settings_in_force: Callable[[], Iterable[schema.Parameter]] | None = None
        Node.__init__(
            self,
            name,
            allow_undeclared_parameters=True,
            automatically_declare_parameters_from_overrides=True,
        )

    def offer_parameters(
        self,
        in_force: Callable[[], Iterable[schema.Parameter]],
        change: Callable[[dict[str, Any]], None],
    ) -> None:
        """`change` applies new values by key, or raises an InputError that says why it cannot."""
        self._settings_in_force, self._apply_changes = in_force, change
        self._declare_settings()

    def _declare_settings(self) -> None:
        assert self._settings_in_force is not None
        given = _values(self)
        path = schema.Parameter("config_file", given.get("config_file", ""), _CONFIG_FILE, False)
        listed = [*self._settings_in_force(), path]
        self._descriptions = {each.key: each.description for each in listed}
        wanted = {each.key: each.value for each in listed if each.value is not None}
        if isinstance(given.get("initial_state"), list):  # robot_localization's, under our name
            wanted = {k: v for k, v in wanted.items() if not k.startswith("initial_state.")}
        groups = {key.rpartition(".")[0] for key in wanted}
        changed = []
        for key, value in given.items():
            if key in wanted and super().describe_parameter(key).description:
                changed += [Parameter(key, value=wanted[key])] * (value != wanted[key])
            elif key in self._descriptions or key in groups or value in (None, []):
                self.undeclare_parameter(key)
        new = (key for key in wanted if not self.has_parameter(key))
        declarations = [(key, wanted[key], self._descriptor(key)) for key in new]
        if declarations:
            self.declare_parameters("", declarations, ignore_override=True)
        if changed:
            super().set_parameters_atomically(changed)

    def _descriptor(self, key: str) -> ParameterDescriptor:
        """Dynamic typing lets 3 stand for 3.0."""
        return ParameterDescriptor(
            name=key, description=self._descriptions[key], dynamic_typing=True
        )

    def describe_parameter(self, name: str) -> ParameterDescriptor:
        if name in self._descriptions and not self.has_parameter(name):
            return self._descriptor(name)
        return super().describe_parameter(name)

    def set_parameters_atomically(self, parameter_list: list[Parameter]) -> SetParametersResult:
        """Both of ROS's services for setting come here."""
        if self._settings_in_force is None:
            return super().set_parameters_atomically(parameter_list)
        present = _values(self)  # `ros2 param load` sets every key, mostly to what it is
        changed = [each for each in parameter_list if plain(each.value) != present.get(each.name)]
        try:
            if changed:
                self._apply_changes({each.name: plain(each.value) for each in changed})
                self._declare_settings()
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)


def _values(node: Node) -> dict[str, Any]:
    return {name: plain(each.value) for name, each in node.get_parameters_by_prefix("").items()}
