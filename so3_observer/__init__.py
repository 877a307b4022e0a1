"""Attitude and gyro bias on SO(3) from a gyro, gravity and lines of sight to markers.

The names below are the public Python API, and need NumPy alone. Every other module is internal.
"""

from .errors import InputError
from .fusion.attitude_filter import AttitudeFilter
from .fusion.sightings import Sighting
from .paper.law import Observer
from .paper.theorem import Geometry, Theorem, direction_matrix, error_function, error_vector
from .parameters.filter_settings import FilterSettings

__all__ = [
    "AttitudeFilter",
    "FilterSettings",
    "Geometry",
    "InputError",
    "Observer",
    "Sighting",
    "Theorem",
    "direction_matrix",
    "error_function",
    "error_vector",
]
