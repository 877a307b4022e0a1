"""What rviz shows: the estimate, its path and uncertainty, the markers, the rays and a status."""

import itertools
import textwrap
from contextlib import suppress
from math import cos, degrees, dist, pi, sin

import numpy as np
from visualization_msgs.msg import Marker

from ..errors import TransformError
from ..geometry import so3
from ..geometry.poses import compose
from ..geometry.scene_view import SceneView
from ..geometry.so3 import Floats
from ..mapping.standing import Kind
from ..messages.records import Estimate
from ..stages.observer_stage import ObserverStage
from ..stages.observer_status import support_of
from . import euler
from .shapes import Shape
from .trail import Trail

AXES = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
RED, GREEN, BLUE = (1.0, 0.25, 0.2, 1.0), (0.3, 0.9, 0.3, 1.0), (0.3, 0.45, 1.0, 1.0)
WHITE, ORANGE, CYAN = (1.0, 1.0, 1.0, 1.0), (1.0, 0.6, 0.0, 1.0), (0.3, 0.8, 1.0, 1.0)
MAGENTA, YELLOW, GREY = (1.0, 0.2, 1.0, 1.0), (1.0, 0.9, 0.4, 1.0), (0.6, 0.6, 0.6, 1.0)
HAZE = 0.35  # opacity
SUPPORTS = {"markers": GREEN, "external positions": CYAN, "wheels": YELLOW, "the IMU alone": RED}
KINDS = dict(zip(Kind, (WHITE, GREEN, ORANGE, YELLOW, GREY)))
MAX_DRAWN = 200  # markers
LEAST_SIZE = 0.1  # units; a marker is drawn no smaller
MAP_EVERY = 10  # drawings; markers that stand still are not sent each time
SPACE = 0.4  # of a text's height: rviz takes scale.x for the width of a space
LINE, LINES = 56, 3  # of a warning


class Drawing:
    def __init__(self, stage: ObserverStage) -> None:
        self._stage = stage
        self._trail = Trail()
        self._stamp_ns = self._count = self._marker_count = 0
        self._points: dict[int, Floats] = {}
        self._view = SceneView.around([])

    def draw(self, estimate: Estimate | None, message: str) -> list[Shape]:
        shapes = self._markers() if self._count % MAP_EVERY == 0 or self._markers_move() else []
        self._count += 1
        support = support_of(self._stage)
        if estimate:
            shapes += self._rig(estimate, support)
        shapes.append(self._status(estimate, support, message))
        quat = self._stage.positions.world.quat_up_world
        if quat is so3.IDENTITY:
            return shapes
        turn = (so3.ZERO, so3.inverse(quat))  # rviz has the world's own axes.
        poses = (compose(turn, (shape.position, shape.quat_xyzw)) for shape in shapes)
        return [item._replace(position=p, quat_xyzw=q) for item, (p, q) in zip(shapes, poses)]

    def _markers_move(self) -> bool:
        positions = self._stage.positions
        links = map(positions.history.links.get, map(positions.world.marker_frame, self._points))
        return any(link and not link.static for link in links)

    def _markers(self) -> list[Shape]:
        positions, suspects, shapes = self._stage.positions, self._stage.images.suspects(), []
        self._points = {}
        for id_ in positions.markers.known()[:MAX_DRAWN]:
            with suppress(TransformError):
                self._points[id_] = positions.markers.centre(id_, None)
        if self._count % MAP_EVERY == 0:
            path = [step.position for step in self._trail.steps[::10]]
            self._view = SceneView.around([*self._points.values(), *path])
        unit = self._view.unit
        standings = self._stage.images.standings()
        drawn = {id_: positions.markers.posed(id_) for id_ in self._points}
        drawn = {id_: item.marker for id_, item in standings.items()} | drawn
        for index, (id_, marker) in enumerate(itertools.islice(drawn.items(), MAX_DRAWN)):
            kind, _, words = standings.get(id_, (Kind.GIVEN, None, ""))
            colour, point = RED if id_ in suspects else KINDS[kind], marker.position
            label = f"{id_} {kind.value}\n{words}" if words else str(id_)
            shape = Shape("markers", index, Marker.SPHERE, (0.06 * unit,) * 3, colour, point)
            if marker.size and marker.quat_xyzw:
                size = max(marker.size, LEAST_SIZE * unit)
                scale = (size, size, 0.25 * size if size > marker.size else 0.02 * size)
                shape = shape._replace(type=Marker.CUBE, scale=scale, quat_xyzw=marker.quat_xyzw)
            above = so3.add(point, (0.0, 0.0, 0.5 * shape.scale[0] + 0.06 * unit))
            shapes += [shape, _text("marker ids", index, label, above, 0.07 * unit, colour)]
        count, before = len(shapes) // 2, self._marker_count
        self._marker_count = count
        return shapes + [
            Shape(name, index, Marker.SPHERE, so3.ZERO, WHITE, action=Marker.DELETE)
            for index in range(count, before)
            for name in ("markers", "marker ids")
        ]

    def _rig(self, estimate: Estimate, support: str) -> list[Shape]:
        stage, unit, quat = self._stage, self._view.unit, estimate.quat_xyzw
        if estimate.stamp_ns < self._stamp_ns:
            self._trail = Trail()
        self._stamp_ns, trail, colour = estimate.stamp_ns, self._trail, SUPPORTS[support]
        trail.add(estimate.position, colour, self._view.radius)
        origin = estimate.position or (trail.steps[-1].position if trail.steps else so3.ZERO)
        lost = bool(trail.steps) and not estimate.position
        label = "position lost" if lost else f"on {support}\n{self._place(estimate)}"
        height = 0.045 * unit
        above = so3.add(origin, (0.0, 0.0, 0.25 * unit + 1.5 * height))

        def rays(name: str, width: float, ends: list[Floats], *colours: Floats) -> Shape:
            points = [point for end in ends for point in (so3.ZERO, end)]
            each = [colour for colour in colours for _ in range(2)] if colours[1:] and ends else []
            action = Marker.ADD if ends else Marker.DELETE
            scale = (width * unit, 0.0, 0.0)
            return Shape(
                name, 0, Marker.LINE_LIST, scale, colours[0], origin, so3.IDENTITY, points, each,
                "", action )  # fmt: skip

        def axes(attitude: Floats | None, length: float) -> list[Floats]:
            ends = [so3.scaled(axis, length * unit) for axis in AXES]
            return [so3.rotate(attitude, end) for end in ends] if attitude else []

        references, measurements = self._rays(origin)
        truth = stage.positions.attitude(stage.truth_frame, None)
        return [
            rays("estimate", 0.022, axes(quat, 0.25), *((GREY,) if lost else (RED, GREEN, BLUE))),
            rays("mocap", 0.007, axes(truth, 0.38), RED, GREEN, BLUE),
            rays("bias", 0.01, [so3.rotate(quat, estimate.bias)], MAGENTA),
            rays("reference rays", 0.003, references, CYAN),
            rays("measured rays", 0.006, measurements, ORANGE),
            self._path(),
            *self._uncertainty(estimate, origin, RED if lost else colour, lost),
            _text("label", 0, label, above, height, RED if lost else colour),
        ]

    def _path(self) -> Shape:
        steps = [step for line in self._trail.lines() for step in line]
        return Shape(
            "path",
            0,
            Marker.LINE_LIST,
            (0.01 * self._view.unit, 0.0, 0.0),
            WHITE,
            points=[step.position for step in steps],
            colours=[step.colour for step in steps],
            action=Marker.ADD if steps else Marker.DELETE,
        )

    def _rays(self, origin: Floats) -> tuple[list[Floats], list[Floats]]:
        """Return where the newest image's markers are, and where the estimate says it saw them."""
        filter_, images = self._stage.filter, self._stage.images
        image = images.image
        if image is None or not 0.0 <= filter_.time - image.time < 0.5:
            return [], []
        quat, motion = filter_.quat_at(image.time), filter_.motion()
        back = so3.scaled(motion[1], image.time - filter_.time) if motion else so3.ZERO
        camera = so3.add(back, so3.rotate(quat, image.lever_arm))
        references: list[Floats] = []
        measurements: list[Floats] = []
        for view in image.views:
            offset = (
                view.point if images.located else so3.subtract(view.point, so3.add(origin, camera))
            )
            point = self._points.get(view.id)
            end = so3.subtract(point, origin) if point else offset
            miss = so3.subtract(so3.scaled(so3.rotate(quat, view.ray), so3.norm(offset)), offset)
            references.append(end)
            measurements.append(so3.add(end, miss))
        return references, measurements

    def _uncertainty(
        self, estimate: Estimate, origin: Floats, colour: Floats, lost: bool
    ) -> list[Shape]:
        """Return three sigma of the heading as a fan, and of the position as an ellipsoid.

        About a position that is lost, a disc grows until it covers the scene.
        """
        filter_, haze = self._stage.filter, (*colour[:3], HAZE)
        reach, radius = min(3.0 * estimate.covariance[8] ** 0.5, pi), 0.35 * self._view.unit
        first, slices = so3.yaw(estimate.quat_xyzw) - reach, 12 if reach > 0.2 else 1
        angles = [first + 2.0 * reach * index / slices for index in range(slices + 1)]
        rim = [(radius * cos(angle), radius * sin(angle), 0.0) for angle in angles]
        points = [point for edge in itertools.pairwise(rim) for point in (so3.ZERO, *edge)]
        fan = Shape("uncertainty", 0, Marker.TRIANGLE_LIST, (1.0,) * 3, haze, origin, points=points)
        ball = Shape("uncertainty", 1, Marker.SPHERE, (1.0,) * 3, haze, origin)
        covariance = filter_.pose_covariance
        if lost:
            reach = self._view.radius
            if covariance is not None:
                drift = dist(filter_.state.motion_now()[0], origin)
                reach = min(reach, drift + 3.0 * sum(filter_.position_variances) ** 0.5)
            return [fan, ball._replace(scale=(2.0 * reach, 2.0 * reach, 0.01 * reach))]
        if covariance is None or not estimate.position:
            return [fan, ball._replace(action=Marker.DELETE)]
        variances, axes = np.linalg.eigh(covariance[3:6, 3:6])
        quat = so3.from_matrix((axes * np.linalg.det(axes)).tolist())
        return [fan, ball._replace(scale=(6.0 * np.abs(variances) ** 0.5).tolist(), quat_xyzw=quat)]

    def _place(self, estimate: Estimate) -> str:
        if not estimate.position:
            return "no position"
        quat_world_up = so3.inverse(self._stage.positions.world.quat_up_world)
        words = "{:.2f}, {:.2f}, {:.2f} m".format(*so3.rotate(quat_world_up, estimate.position))
        variances = estimate.position_variances
        return f"{words}, sigma {sum(variances) ** 0.5:.3f} m" if variances else words

    def _status(self, estimate: Estimate | None, support: str, message: str) -> Shape:
        filter_, view, lines = self._stage.filter, self._view, []
        if estimate:
            heading = "observed" if filter_.heading_observed else "unobserved"
            lines = [
                f"on {support}: {self._place(estimate)}",
                euler.describe(estimate.quat_xyzw),
                "bias {:.3f}, {:.3f}, {:.3f} rad/s".format(*estimate.bias),
                f"{filter_.lock.state.value}; heading {heading}, "
                f"sigma {degrees(estimate.covariance[8] ** 0.5):.2f} deg",
            ]
        fine = message == "OK"
        if not fine:
            lines += textwrap.wrap(message, LINE, max_lines=LINES, placeholder=" ...")
        colour = WHITE if fine else ORANGE
        return _text("status", 0, "\n".join(lines), view.caption, 0.075 * view.unit, colour)


def _text(name: str, id_: int, text: str, at: Floats, height: float, colour: Floats) -> Shape:
    scale = (SPACE * height, 0.0, height)
    return Shape(name, id_, Marker.TEXT_VIEW_FACING, scale, colour, at, text=text)
