"""Where the markers are: from the marker map, or else from TF and the markers' pose topics."""

from collections.abc import Mapping, Sequence
from pathlib import Path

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


def given_map(settings: ReferenceSettings) -> dict[int, Marker]:
    """Read `marker_map`. One that `update_map` is to save there need not exist yet."""
    path, output = (Path(name).expanduser() for name in (settings.marker_map, settings.map_output))
    is_to_come = settings.update_map and path.resolve() == output.resolve() and not path.exists()
    return read_marker_map(settings.marker_map) if settings.marker_map and not is_to_come else {}


class Markers:
    """Positions are in metres, in the world frame turned so that z is up.

    Attributes, in the world's own axes, but with our marker axes:
        given: the markers of the map's file.
        map: those that are in use, which `update_map` changes.
    """

    def __init__(self, settings: ReferenceSettings, world: World) -> None:
        self._world, self._is_updated = world, settings.update_map
        self._quat_ours_theirs = so3.from_matrix(settings.marker_axes_rows())
        self.load(given_map(settings))
        # Whether the map alone can give the rig's position.
        self.can_locate = self._is_updated or len(self.map) >= 3 or any(self._corners.values())

    def load(self, markers: Mapping[int, Marker]) -> None:
        """Replace the whole map by the markers of a file."""
        self.given = _turned(markers, so3.inverse(self._quat_ours_theirs))
        self.map: dict[int, Marker] = {}
        self.sigmas: dict[int, Floats] = {}  # m and rad, where the map states either
        self._corners: dict[int, list[Floats]] = {}
        self._fixed: dict[int, Floats] = {}
        self._version = -1
        for id_, marker in self.given.items():
            self.put(id_, marker)
        self.default_sigma = MARKER_SIGMA  # m; a map as small as a board was printed, not taped
        if len(self.map) > 1:
            extent = float(np.linalg.norm(np.ptp([item.position for item in self.map.values()], 0)))
            self.default_sigma = min(MARKER_SIGMA, max(MARKER_SIGMA_SHARE * extent, MIN_SIGMA))

    def as_file(self) -> dict[int, Marker]:
        """Return the map in the marker axes of its file."""
        return _turned(self.map, self._quat_ours_theirs)

    def put(self, marker_id: int, marker: Marker | None) -> None:
        """Change one marker of the map, or remove it."""
        for table in (self.sigmas, self._corners, self._fixed):
            table.pop(marker_id, None)
        if marker is None:
            self.map.pop(marker_id, None)
            return
        self.map[marker_id], up = marker, self._world.quat_up_world
        self._fixed[marker_id] = so3.rotate(up, marker.position)
        self._corners[marker_id] = [so3.rotate(up, corner) for corner in marker.corners()]
        if marker[3:] != (None, None):
            self.sigmas[marker_id] = tuple(
                max(usual if stated is None else stated, MIN_SIGMA)
                for stated, usual in zip(marker[3:], (MARKER_SIGMA, MARKER_ANGLE_SIGMA))
            )

    def to_up(self, marker: Marker) -> Marker:
        return _rotated(marker, self._world.quat_up_world)

    def from_up(self, marker: Marker) -> Marker:
        return _rotated(marker, so3.inverse(self._world.quat_up_world))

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
        marker = self.to_up(self.map.get(marker_id) or Marker(so3.ZERO))
        return marker._replace(position=self.centre(marker_id, None))

    def corners(self, marker_id: int) -> Sequence[Floats]:
        """Return a marker's corners, if the map has its size and orientation."""
        return self._corners.get(marker_id, ())

    def any_placed(self) -> bool:
        """Return whether any marker has a position in the world, or will be given one."""
        if self.map or self._fixed or self._is_updated:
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


def _rotated(marker: Marker, quat: Floats) -> Marker:
    return marker._replace(
        position=so3.rotate(quat, marker.position),
        quat_xyzw=marker.quat_xyzw and so3.multiply(quat, marker.quat_xyzw),
    )


def _turned(markers: Mapping[int, Marker], turn: Floats) -> dict[int, Marker]:
    """Return markers with other axes of their own."""
    return {
        id_: item._replace(quat_xyzw=item.quat_xyzw and so3.multiply(item.quat_xyzw, turn))
        for id_, item in markers.items()
    }
