"""The optional sensors. The observer node, replay and `check` read this list and nothing else."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ..messages import cdr, odometry, records
from ..parameters.stage_settings import ObserverSettings
from .context import SensorInput
from .magnetometer import MagnetometerInput
from .odometry import OdometryInput

Readers = tuple[Callable[[bytes], Any], Callable[[Any], Any]]
"""How to read a message's bytes, and how to read the message if those are unexpected."""


class Sensor(NamedTuple):
    name: str  # also that of its count, and of its source in the filter
    topic_parameter: str
    types: Mapping[str, Readers | None]  # with None, its input takes the message itself
    is_on: Callable[[ObserverSettings], bool]
    input: type[SensorInput]
    how_to_use: str  # what `check` says of a topic of its type that is not used; {} is the topic

    def topic(self, settings: ObserverSettings) -> str:
        """Return the topic to listen to; empty if there is none."""
        return getattr(settings, self.topic_parameter) if self.is_on(settings) else ""


SENSORS = (
    Sensor(
        "magnetometer",
        "magnetometer_topic",
        {"sensor_msgs/msg/MagneticField": (cdr.read_vector, records.read_vector)},
        lambda settings: settings.use_magnetometer,
        MagnetometerInput,
        "not used, since use_magnetometer is off",
    ),
    Sensor(
        "odometry",
        "odometry_topic",
        dict.fromkeys(odometry.ODOMETRY_TYPES)
        | {odometry.ODOMETRY_TYPE: (odometry.read_odometry_bytes, odometry.read_odometry)},
        lambda settings: bool(settings.odometry_topic or settings.odom_frame),
        OdometryInput,
        "not used; -p odometry_topic:={} keeps the position while no marker is in view",
    ),
)
