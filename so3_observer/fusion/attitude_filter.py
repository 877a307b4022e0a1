"""The paper's observer fed properly: late sightings, smoothed gravity, gates and a covariance."""

from typing import NamedTuple

from ..geometry.so3 import Floats
from .aiding.markers.views import MarkerFrame, MarkerView
from .core import Filter, as_vector


class Sighting(NamedTuple):
    """One marker in one image."""

    id: int
    reference: Floats  # unit vector from the camera to the marker, world frame
    measured: Floats  # the same as the camera saw it, IMU frame


class AttitudeFilter(Filter):
    """Attitude and gyro bias where the camera's position is given. One update method a sensor."""

    def update_sightings(self, time: float, sightings: list[Sighting]) -> list[Sighting]:
        """Take the markers of one image, no newer than the gyro; return those that were used."""
        views = [
            MarkerView(id_, as_vector(time, reference), as_vector(time, measured))
            for id_, reference, measured in sightings
        ]
        used = self.update_image(MarkerFrame(time, views))
        return [Sighting(*view[:3]) for view in used]
