"""The MarkerArray for rviz."""

from contextlib import suppress

from geometry_msgs.msg import Point
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from ..geometry import so3
from ..geometry.so3 import Floats
from ..sensors.transforms import TransformError
from ..stages.observer_stage import ObserverStage
from . import euler

AXES = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))  # also their colours
WHITE, ORANGE, BLUE, MAGENTA = (1.0, 1.0, 1.0), (1.0, 0.6, 0.0), (0.3, 0.7, 1.0), (1.0, 0.2, 1.0)
MAX_DRAWN = 100  # markers
Segment = tuple[Floats, Floats, Floats]
"""(start, end, colour)"""


def draw(stage: ObserverStage, message: str) -> MarkerArray:
    positions, filter_ = stage.positions, stage.filter
    origin: Floats = so3.ZERO
    with suppress(TransformError):
        origin = positions.imu(None)
    points: dict[int, Floats] = {}
    for id_ in positions.known_markers()[:MAX_DRAWN]:
        with suppress(TransformError):
            points[id_] = positions.marker(id_, None)
    sheet = _Sheet(positions.world, so3.inverse(positions.quat_up_world))

    def ray(direction: Floats, length: float, colour: Floats) -> Segment:
        return origin, so3.add(origin, so3.scaled(direction, length)), colour

    def axes(quat: Floats, length: float) -> list[Segment]:
        return [ray(so3.rotate(quat, axis), length, axis) for axis in AXES]

    quat = filter_.quat_xyzw
    sheet.lines("estimate", 0.025, axes(quat, 0.3) if filter_.initialized else [])
    truth = positions.attitude(stage.truth_frame, None)
    sheet.lines("mocap", 0.008, axes(truth, 0.45) if truth else [])
    sheet.lines("bias", 0.012, [ray(so3.rotate(quat, filter_.bias), 1.0, MAGENTA)])
    references, measurements = [], []
    for id_, reference, measured in stage.sightings_in_world():
        length = so3.norm(so3.subtract(points[id_], origin)) if id_ in points else 1.0
        references.append(ray(reference, length, BLUE))
        measurements.append(ray(measured, length, ORANGE))
    sheet.lines("reference rays", 0.005, references)
    sheet.lines("measured rays", 0.005, measurements)
    suspects = stage.suspects()
    for id_, point in points.items():
        sheet.add("markers", Marker.SPHERE, point, 0.08, AXES[0] if id_ in suspects else WHITE)
        sheet.add(
            "marker ids", Marker.TEXT_VIEW_FACING, so3.add(point, (0, 0, 0.14)), 0.12
        ).text = str(id_)
    heading = "observed" if filter_.heading_observed else "unobserved"
    status = sheet.add("status", Marker.TEXT_VIEW_FACING, so3.add(origin, (0.0, 0.0, 0.8)), 0.08)
    bias = "bias {:.3f}, {:.3f}, {:.3f} rad/s".format(*filter_.bias)
    status.text = f"{euler.describe(quat)}\n{bias}\nheading {heading}\n{message:.80}"
    return MarkerArray(markers=sheet.markers)


class _Sheet:
    """Collects markers, given in the z-up frame, in the mocap's own world frame."""

    def __init__(self, frame: str, quat_world_up: Floats) -> None:
        self.markers: list[Marker] = []
        self._frame, self._quat = frame, quat_world_up

    def add(self, name: str, type_: int, at: Floats, size: float, colour: Floats = WHITE) -> Marker:
        id_ = sum(marker.ns == name for marker in self.markers)
        marker = Marker(ns=name, id=id_, type=type_, action=Marker.ADD, color=_colour(colour))
        marker.header.frame_id = self._frame
        marker.pose.position = self._point(at)
        marker.scale.z = size
        if type_ == Marker.SPHERE:
            marker.scale.x = marker.scale.y = size
        self.markers.append(marker)
        return marker

    def lines(self, name: str, width: float, segments: list[Segment]) -> None:
        marker = self.add(name, Marker.LINE_LIST, so3.ZERO, 0.0)
        marker.scale.x = width
        marker.action = Marker.ADD if segments else Marker.DELETE
        marker.points = [self._point(point) for segment in segments for point in segment[:2]]
        marker.colors = [_colour(segment[2]) for segment in segments for _ in range(2)]

    def _point(self, point: Floats) -> Point:
        return Point(**dict(zip("xyz", so3.rotate(self._quat, point))))


def _colour(rgb: Floats) -> ColorRGBA:
    return ColorRGBA(r=rgb[0], g=rgb[1], b=rgb[2], a=1.0)
