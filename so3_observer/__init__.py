"""Attitude and gyro bias on SO(3) from a gyro, gravity and lines of sight to markers.

The names below are the public Python API, and need NumPy alone. Every other module is internal.
"""

from .errors import InputError
from .estimation.filter import AttitudeFilter
from .estimation.observer import Observer
from .estimation.settings import FilterSettings
from .estimation.sightings import Sighting
from .estimation.theorem import Geometry, Theorem, direction_matrix, error_function, error_vector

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
