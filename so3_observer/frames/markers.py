"""Where the markers are: from the marker map, or else from TF and the markers' pose topics."""

from collections.abc import Sequence

import numpy as np

from ..errors import TransformError
from ..fusion.aiding.markers.landmarks import MARKER_ANGLE_SIGMA
from ..fusion.aiding.markers.views import MARKER_SIGMA
from ..geometry import so3
from ..geometry.so3 import Floats
from ..parameters.stage_settings import ReferenceSettings
from ..storage.marker_map import Marker, read_marker_map
from .world import MAX_GAP, World

MARKER_SIGMA_SHARE = 0.005  # of the map's extent, if that is under MARKER_SIGMA: a printed board
MIN_SIGMA = 1e-5  # m or rad; an exact marker would have no inverse covariance


class Markers:
    """Positions are in metres, in the world frame turned so that z is up."""

    def __init__(self, settings: ReferenceSettings, world: World) -> None:
        self._world = world
        self.map = read_marker_map(settings.marker_map) if settings.marker_map else {}
        if (turn := so3.inverse(so3.from_matrix(settings.marker_axes_rows()))) != so3.IDENTITY:
            for id_, item in self.map.items():
                self.map[id_] = item._replace(
                    quat_xyzw=item.quat_xyzw and so3.multiply(item.quat_xyzw, turn)
                )
        self._corners = {
            id_: [so3.rotate(world.quat_up_world, corner) for corner in marker.corners()]
            for id_, marker in self.map.items()
        }
        # Whether the map alone can give the rig's position.
        self.can_locate = len(self.map) >= 3 or any(self._corners.values())
        self.sigmas = {  # m and rad, where the map states either
            id_: (
                max(MARKER_SIGMA if item.sigma is None else item.sigma, MIN_SIGMA),
                max(
                    MARKER_ANGLE_SIGMA if item.angle_sigma is None else item.angle_sigma, MIN_SIGMA
                ),
            )
            for id_, item in self.map.items()
            if item[3:] != (None, None)
        }
        self.default_sigma = MARKER_SIGMA  # m; a map as small as a board was printed, not taped
        if len(self.map) > 1:
            extent = float(np.linalg.norm(np.ptp([item.position for item in self.map.values()], 0)))
            self.default_sigma = min(MARKER_SIGMA, max(MARKER_SIGMA_SHARE * extent, MIN_SIGMA))
        self._version = -1
        self._fixed: dict[int, Floats] = {}

    def known(self) -> list[int]:
        prefix = self._world.marker_prefix
        suffixes = (
            name[len(prefix) :] for name in self._world.history.links if name.startswith(prefix)
        )
        return sorted({*self.map, *(int(suffix) for suffix in suffixes if suffix.isdecimal())})

    def knows(self, marker_id: int) -> bool:
        listed = marker_id in self._fixed or marker_id in self.map
        return listed or self._world.marker_frame(marker_id) in self._world.history.links

    def centre(self, marker_id: int, stamp_ns: int | None) -> Floats:
        self._refresh()
        if marker_id in self._fixed:
            return self._fixed[marker_id]
        frame = self._world.marker_frame(marker_id)
        over_world, over_marker = self._world.history.chain(self._world.frame, frame) or ([], [])
        rig = (*self._world.camera_frames, self._world.imu_frame, self._world.body_frame)
        if any(link.parent in rig for link in self._world.history.ancestry(frame)):
            raise TransformError(
                "circular_reference",
                f"the position of {frame!r} comes through the camera, as a detector's own TF does, "
                "so it is refused as a reference. Give the markers in marker_map",
            )
        position = self._world.pose(frame, stamp_ns)[0]
        if all(link.static for link in over_world + over_marker):
            self._fixed[marker_id] = position
        return position

    def centre_near(self, marker_id: int, stamp_ns: int) -> Floats:
        """Return a marker's position; for a moving one, a slightly older one will do."""
        try:
            return self.centre(marker_id, stamp_ns)
        except TransformError as error:
            if not 0 < error.lead < MAX_GAP:
                raise
            return self.centre(marker_id, None)

    def posed(self, marker_id: int) -> Marker:
        """Return a marker where it is now, with its orientation and size if the map has them."""
        marker = self.map.get(marker_id) or Marker(so3.ZERO)
        quat = marker.quat_xyzw and so3.multiply(self._world.quat_up_world, marker.quat_xyzw)
        return marker._replace(position=self.centre(marker_id, None), quat_xyzw=quat)

    def corners(self, marker_id: int) -> Sequence[Floats]:
        """Return a marker's corners, if the map has its size and orientation."""
        return self._corners.get(marker_id, ())

    def any_placed(self) -> bool:
        """Return whether any marker has a position in the world."""
        if self.map or self._fixed:
            return True
        frames = map(self._world.marker_frame, self.known())
        return any(self._world.history.chain(self._world.frame, frame) for frame in frames)

    def _refresh(self) -> None:
        if self._version != self._world.history.version:
            self._version = self._world.history.version
            self._fixed = {
                id_: so3.rotate(self._world.quat_up_world, marker.position)
                for id_, marker in self.map.items()
            }
