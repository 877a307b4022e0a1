"""ROS parameter files and `name:=value` words, read the same way for replay and for launch."""

from collections.abc import Iterable, Iterator, Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import yaml

from ..errors import InputError
from ..files import parse_yaml, read_yaml, suggestion
from .definition import Spec
from .stage_settings import CAMERAS, SPECS, camera_parameter

SECTION = "ros__parameters"
ROS_OWN = ("use_sim_time", "qos_overrides.", "start_type_description_service")


def checked(name: str, value: Any, specs: Mapping[str, Spec] = SPECS) -> Any:
    """Return a parameter's value in its own type; a mistyped name is an error."""
    if name.startswith(ROS_OWN):
        return value
    if specs is SPECS and (place := camera_parameter(name)):
        return specs[place[1]].convert(name, value)
    if name not in specs:
        raise InputError(f"there is no parameter {name!r}{suggestion(name, specs)}")
    return specs[name].convert(name, value)


def parse_assignments(words: Iterable[str], specs: Mapping[str, Spec] = SPECS) -> dict[str, Any]:
    values = {}
    for word in words:
        name, separator, text = (part.strip() for part in word.partition(":="))
        if not separator:
            raise InputError(f"a parameter is written name:=value, not {word!r}")
        spec = specs.get(name.rpartition(".")[2])
        is_text = spec is not None and isinstance(spec.default, str)
        value = text.strip("'\"") if is_text else parse_yaml(text, name)
        values[name] = checked(name, value, specs)
    return values


def read_parameters(path: str | Path, namespace: str | None = None) -> dict[str, Any]:
    """Return the parameters in a file as one set for all four stages.

    A section counts under any node name, so that it survives renaming, unless it has none of our
    parameters. A named node goes before a wildcard. With `namespace`, sections that name another
    namespace are left out.
    """
    document = read_yaml(path)
    if not isinstance(document, dict):
        raise InputError(f"{path} holds no parameters: expected '/**:' and under it '{SECTION}:'")
    levels: dict[bool, dict[str, Any]] = {False: {}, True: {}}
    try:
        sections = list(_sections(document, "")) or [("/**", document)]
        for node, section in sections:
            entries = dict(_flatten(section, ""))
            wildcard = node.endswith("*")
            if not _in_namespace(node, namespace):
                continue
            if not (wildcard or any(map(_looks_like_ours, entries))):
                continue
            for name, value in entries.items():
                value = checked(name, value)
                if levels[wildcard].setdefault(name, value) != value:
                    raise InputError(f"two sections disagree on {name}; all nodes share one value")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return levels[True] | levels[False]


def format_parameters(values: Mapping[str, Any], comment: str) -> str:
    """Return the text of a parameter file that applies to nodes of any name."""
    lines = [f"# {line}".rstrip() for line in comment.splitlines()] + ["/**:", f"  {SECTION}:"]
    for name, value in values.items():
        if value != ():  # ROS refuses an empty list, which is the default wherever it is allowed.
            plain = list(value) if isinstance(value, tuple) else value
            lines.append("    " + yaml.safe_dump({name: plain}, **_ONE_LINE).strip()[1:-1])
    return "\n".join(lines) + "\n"


_ONE_LINE: dict[str, Any] = {"default_flow_style": True, "width": 10_000}


def _looks_like_ours(name: str) -> bool:
    return name.startswith(CAMERAS) or bool(suggestion(name, SPECS))


def _sections(mapping: dict[Any, Any], node: str) -> Iterator[tuple[str, dict[Any, Any]]]:
    for key, value in mapping.items():
        if key == SECTION:
            if not isinstance(value, dict):
                raise InputError(f"{SECTION} has no 'name: value' lines indented under it")
            yield node or "/**", value
        elif suggestion(key, [SECTION]):
            raise InputError(f"unknown key {key!r}{suggestion(key, [SECTION])}")
        elif isinstance(value, dict):
            yield from _sections(value, f"{node}/{str(key).strip('/')}")
        elif key in SPECS and (node or any(isinstance(item, dict) for item in mapping.values())):
            raise InputError(f"{key} must be indented under '{SECTION}:'")


def _flatten(mapping: dict[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in mapping.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _in_namespace(node: str, namespace: str | None) -> bool:
    scope = node.rpartition("/")[0].strip("/")
    if namespace is None or not scope:
        return True
    namespace = namespace.strip("/")
    return fnmatchcase(namespace, scope) or (
        node.endswith("**") and namespace.startswith(scope + "/")
    )
