"""Declares a Settings class as a node's ROS parameters."""

from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.node import Node
from rclpy.qos import ReliabilityPolicy

from ..errors import InputError
from ..files import suggestion
from ..parameters.definition import Settings, Spec
from ..parameters.parameter_files import ROS_OWN, checked
from ..parameters.stage_settings import SPECS, camera_parameter, select

QOS_VALUES = {
    "reliability": tuple(  # Humble has no best_available.
        name
        for name in ("reliable", "best_effort", "system_default", "best_available")
        if hasattr(ReliabilityPolicy, name.upper())
    ),
    "history": ("keep_last", "keep_all", "system_default"),
}


def declare(node: Node, group: type[Settings], overrides: dict[str, Any]) -> Any:
    """Return the settings, or raise InputError."""
    specs, given = group.specs(), {}
    for key, value in overrides.items():
        if value is None:
            continue
        if key.startswith("qos_overrides."):
            _check_qos(key, value)
        elif place := camera_parameter(key):
            given[key] = checked(key, value)
            _declare(node, key, given[key], SPECS[place[1]])
        elif key in specs:
            given[key] = value
        elif key not in SPECS and not key.startswith(ROS_OWN):
            hint = suggestion(key, SPECS | specs)
            node.get_logger().warning(f"there is no parameter {key!r}{hint}")
    settings = select(group, given)
    for key, spec in specs.items():
        _declare(node, key, getattr(settings, key), spec)
    return settings


def _declare(node: Node, key: str, value: Any, spec: Spec) -> None:
    plain = list(value) if isinstance(value, tuple) else value
    node.declare_parameter(key, plain, _descriptor(spec), ignore_override=True)


def _check_qos(key: str, value: Any) -> None:
    policy = key.rpartition(".")[2]
    if policy in QOS_VALUES and str(value).lower() not in QOS_VALUES[policy]:
        raise InputError(f"{key} must be one of {', '.join(QOS_VALUES[policy])}, not {value!r}")
    if policy == "depth" and not (type(value) is int and 0 < value <= 100_000):
        raise InputError(f"{key} must be a whole number from 1 to 100000, not {value!r}")


def _descriptor(spec: Spec) -> ParameterDescriptor:
    # Dynamic typing lets an integer stand for a float; `Spec` does the checking.
    descriptor = ParameterDescriptor(
        description=spec.description + (f" Unit: {spec.unit}." if spec.unit else ""),
        additional_constraints=f"one of {', '.join(spec.choices)}" if spec.choices else "",
        read_only=not spec.live,
        dynamic_typing=True,
    )
    if spec.limits and isinstance(spec.default, float):
        low, high = spec.limits
        descriptor.floating_point_range = [FloatingPointRange(from_value=low, to_value=high)]
    elif spec.limits and isinstance(spec.default, int):
        low, high = spec.limits
        descriptor.integer_range = [IntegerRange(from_value=low, to_value=high, step=1)]
    return descriptor
