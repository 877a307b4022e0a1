"""Attitude and gyro bias on SO(3) from a gyro, gravity and lines of sight to markers.

The names below are the public Python API, and need NumPy alone. Every other module is internal.
They are imported on first use, so that a node loads only what it runs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .errors import InputError
    from .fusion.aiding.markers.views import MarkerView
    from .fusion.attitude_filter import AttitudeFilter, Sighting
    from .fusion.inertial_filter import InertialFilter
    from .paper.law import Observer
    from .paper.theorem import Geometry, Theorem, direction_matrix, error_function, error_vector
    from .parameters.filter_settings import FilterSettings

__all__ = [
    "AttitudeFilter",
    "FilterSettings",
    "Geometry",
    "InertialFilter",
    "InputError",
    "MarkerView",
    "Observer",
    "Sighting",
    "Theorem",
    "direction_matrix",
    "error_function",
    "error_vector",
]
_MODULES = (
    ".paper.law",
    ".paper.theorem",
    ".fusion.attitude_filter",
    ".fusion.inertial_filter",
    ".fusion.core",
)


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    modules = (import_module(module, __name__) for module in _MODULES)
    return next(getattr(module, name) for module in modules if hasattr(module, name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
