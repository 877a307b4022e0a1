"""The scene as a stream of noisy sensor readings, in their order of arrival."""

from collections.abc import Iterator
from itertools import compress, count
from math import ceil, radians
from typing import Any, NamedTuple

import numpy as np

from ..geometry import batch, so3
from ..geometry.batch import Array
from ..geometry.poses import UNIT_CORNERS
from ..geometry.so3 import Floats
from ..messages.odometry import OdometrySample
from ..messages.records import (
    Directions,
    Estimate,
    ImuSample,
    StampedVector,
    Transform,
    nanoseconds,
)
from ..parameters.stage_settings import MarkerSettings
from ..stages.pipeline import Pipeline
from .render import Renderer
from .robot import IMU_IN_BASE, Wheels
from .scene import QUAT_IMU_CAMERA, QUAT_IMU_REAR, Scene

START_NS = 1_700_000_000 * 10**9
IMU_FRAME, CAMERA_FRAME, BODY_FRAME = "imu_link", "camera_optical", "rig"
REAR_FRAME, BASE_FRAME, ODOM_FRAME = "rear_optical", "base_link", "odom"
IMU, TF, TF_STATIC = "imu/data_raw", "/tf", "/tf_static"
IMAGE, CAMERA_INFO, LINE_OF_SIGHT = "camera/image_raw", "camera/camera_info", "line_of_sight"
MAGNETOMETER, ODOMETRY = "imu/mag", "odom"

GYRO_NOISE = 7e-4  # rad/s/sqrt(Hz)
GYRO_SCALE_ERROR = 2e-3  # of each element of the gyro's matrix
ACCELEROMETER_NOISE = 3e-3  # m/s^2/sqrt(Hz)
ACCELEROMETER_BIAS = 0.01  # m/s^2
POSITION_NOISE = 2e-4  # m
SIGHTING_NOISE = radians(0.1)
CORNER_NOISE = radians(0.03)  # of each corner, on top of the noise that its marker's four share
FIELD, FIELD_NOISE, FIELD_RATE = (8e-6, 1.8e-5, -4.4e-5), 3e-7, 50.0  # T, T and Hz
VIEW_COSINE = 0.75
ROW_SPAN = 1.76  # of y / z, from the top of that view to its bottom
ROBOT_RANGE, ROBOT_FACING = (
    25.0,
    0.3,
)  # in a corridor: marker sizes, and the least cosine to its face
ODOMETRY_RATE = 25.0  # Hz
IMU_LATENCY, MOCAP_LATENCY, CAMERA_LATENCY = 0.001, 0.005, 0.03  # s


class Picture(NamedTuple):
    stamp_ns: int
    frame: str
    content: Any  # a grey image, or on CAMERA_INFO a Camera


class Event(NamedTuple):
    arrival_ns: int
    topic: str
    data: (
        Any  # ImuSample, a list of Transform, Picture, Directions, StampedVector or OdometrySample
    )


class Sensors:
    """Iterating gives the same events every time."""

    def __init__(self, scene: Scene, start_ns: int = START_NS) -> None:
        self.scene = scene
        self.start_ns = start_ns

    def __iter__(self) -> Iterator[Event]:
        settings = self.scene.settings
        random = np.random.default_rng([settings.seed, 2])
        gyro_matrix = np.eye(3) + self._noise(random, GYRO_SCALE_ERROR, (3, 3))
        force_bias = self._noise(random, ACCELEROMETER_BIAS, (3,))
        renderer = Renderer(self.scene, MarkerSettings().dictionary) if settings.render else None
        drive, extra = self.scene.drive, np.random.default_rng([settings.seed, 4])
        wheels = drive and Wheels(drive, settings.noise, extra)
        askew = so3.exp((settings.mounting_error * batch.unit(extra.normal(size=3))).tolist())
        body, place = (BASE_FRAME, IMU_IN_BASE) if drive else (BODY_FRAME, so3.ZERO)
        mounts = [
            Transform(self.start_ns, body, IMU_FRAME, place, so3.IDENTITY),
            *(
                Transform(
                    self.start_ns, IMU_FRAME, frame, settings.lever_arm, so3.multiply(askew, quat)
                )
                for frame, quat in self._cameras().items()
                if settings.mounting
            ),
        ]
        yield Event(self.start_ns, TF_STATIC, mounts)
        for second in range(ceil(settings.duration + 1.0)) if settings.duration else count():
            events = [
                *self._imu(second, random, gyro_matrix, force_bias),
                *self._mocap(second, random),
                *self._camera(second, random, np.random.default_rng([settings.seed, 3, second])),
                *self._magnetometer(second, random),
                *(self._odometry(second, wheels) if wheels else ()),
            ]
            for event in sorted(events, key=lambda event: event.arrival_ns):
                if event.topic == IMAGE and renderer:  # Rendered late, to hold one at a time.
                    image = renderer.render(event.data.content)
                    event = event._replace(data=event.data._replace(content=image))
                yield event

    def truth(self, stamps_ns: Array) -> Array:
        """Return the IMU's true attitude at each stamp."""
        return self.scene.attitude((np.asarray(stamps_ns) - self.start_ns) / 1e9)

    def _times(
        self, second: int, rate: float, latency: float
    ) -> tuple[Array, list[tuple[int, int]]]:
        """Return the sample times that arrive within one second, and their (stamp, arrival)."""
        first, end = (max(ceil((edge - latency) * rate), 0) for edge in (second, second + 1))
        times = np.arange(first, end) / rate
        times = times[times < (self.scene.settings.duration or np.inf)]
        stamps = [self.start_ns + nanoseconds(time) for time in times.tolist()]
        return times, [(stamp, stamp + nanoseconds(latency)) for stamp in stamps]

    def _noise(self, random: Any, sigma: float, shape: tuple[int, ...]) -> Array:
        return random.normal(0.0, sigma * self.scene.settings.noise, shape)

    def _imu(self, second: int, random: Any, gyro_matrix: Array, force_bias: Array) -> list[Event]:
        scene, rate = self.scene, self.scene.settings.imu_rate
        times, stamps = self._times(second, rate, IMU_LATENCY)
        gyros = scene.rate(times) @ gyro_matrix.T + scene.settings.gyro_bias
        gyros += self._noise(random, GYRO_NOISE * rate**0.5, gyros.shape)
        forces = scene.specific_force(times) + force_bias
        forces += self._noise(random, ACCELEROMETER_NOISE * rate**0.5, forces.shape)
        return [
            Event(
                arrival, IMU, ImuSample(stamp, IMU_FRAME, (*gyro,), (*force,), arrival_ns=arrival)
            )
            for (stamp, arrival), gyro, force in zip(stamps, gyros.tolist(), forces.tolist())
        ]

    def _mocap(self, second: int, random: Any) -> Iterator[Event]:
        scene = self.scene
        if not scene.settings.has_mocap:
            return
        times, stamps = self._times(second, scene.settings.mocap_rate, MOCAP_LATENCY)
        points = np.concatenate([scene.position(times)[:, None], scene.marker_positions(times)], 1)
        points += self._noise(random, POSITION_NOISE, points.shape)
        frames = [BODY_FRAME, *(f"marker_{id_}" for id_ in scene.marker_ids)]
        marker_quats = scene.marker_quats.tolist()
        for (stamp, arrival), row, quat in zip(
            stamps, points.tolist(), scene.attitude(times).tolist()
        ):
            bodies = zip(frames, row, [quat, *marker_quats])
            yield Event(
                arrival,
                TF,
                [Transform(stamp, "world", name, (*p,), (*q,)) for name, p, q in bodies],
            )

    def _cameras(self) -> dict[str, Floats]:
        rear = {REAR_FRAME: QUAT_IMU_REAR} if self.scene.settings.rear_camera else {}
        return {CAMERA_FRAME: QUAT_IMU_CAMERA, **rear}

    def _camera(self, second: int, random: Any, corner_random: Any) -> Iterator[Event]:
        scene = self.scene
        times, stamps = self._times(second, scene.settings.camera_rate, CAMERA_LATENCY)
        for time, (stamp, arrival) in zip(times.tolist(), stamps):
            stamp += nanoseconds(scene.settings.camera_delay)
            for frame, quat in self._cameras().items():
                if scene.settings.render and frame == CAMERA_FRAME:
                    yield Event(arrival, CAMERA_INFO, Picture(stamp, frame, scene.camera))
                    yield Event(arrival, IMAGE, Picture(stamp, frame, time))
                else:
                    rays, corners = self._sight(time, quat, random, corner_random)
                    seen = Directions(stamp, frame, rays, "", corners)
                    if scene.settings.readout_time:
                        rows = {
                            id_: _rows(np.array(four)).tolist() for id_, four in corners.items()
                        }
                        seen = seen._replace(rows=rows)
                    yield Event(arrival, LINE_OF_SIGHT, seen)

    def _sight(
        self, time: float, quat_imu_camera: Floats, random: Any, corner_random: Any
    ) -> tuple[Any, Any]:
        """Return the rays to the centres and to the corners of the markers in view, by id."""
        settings, (points, normals) = self.scene.settings, self._points(time, quat_imu_camera)
        if settings.readout_time:  # Each point is seen at the time of its own row.
            later = self._points(time + 0.5 * settings.readout_time, quat_imu_camera)[0]
            points = points + 2.0 * _rows(points)[..., None] * (later - points)
        centres = batch.unit(points[:, 0])
        noise = self._noise(random, SIGHTING_NOISE, centres.shape)
        rays = batch.unit(centres + noise)
        noise = noise[:, None] + self._noise(corner_random, CORNER_NOISE, points[:, 1:].shape)
        corners = batch.unit(batch.unit(points[:, 1:]) + noise).tolist()
        visible = rays[:, 2] > VIEW_COSINE
        if self.scene.drive:
            visible &= np.linalg.norm(points[:, 0], axis=1) < ROBOT_RANGE * settings.marker_size
            visible &= -(centres * normals).sum(axis=1) > ROBOT_FACING
        seen = list(compress(zip(self.scene.marker_ids, rays.tolist(), corners), visible))
        return {id_: (*ray,) for id_, ray, _ in seen}, {id_: four for id_, _, four in seen}

    def _points(self, time: float, quat_imu_camera: Floats) -> tuple[Array, Array]:
        """Return each marker's centre and corners in the optical frame, and its face's normal."""
        centres, quats = self.scene.in_camera(time, quat_imu_camera)
        offsets = 0.5 * self.scene.settings.marker_size * np.array(((0.0, 0.0), *UNIT_CORNERS))
        axes = batch.matrix(quats)
        return centres[:, None] + offsets @ axes[:, :, :2].swapaxes(1, 2), axes[:, :, 2]

    def _odometry(self, second: int, wheels: Wheels) -> Iterator[Event]:
        times, stamps = self._times(second, ODOMETRY_RATE, MOCAP_LATENCY)
        for (stamp, arrival), (twist, pose) in zip(stamps, wheels.read(times, 1 / ODOMETRY_RATE)):
            yield Event(arrival, ODOMETRY, OdometrySample(stamp, BASE_FRAME, twist, pose))
            yield Event(arrival, TF, [Transform(stamp, ODOM_FRAME, BASE_FRAME, *pose)])

    def _magnetometer(self, second: int, random: Any) -> Iterator[Event]:
        if self.scene.settings.magnetometer:
            times, stamps = self._times(second, FIELD_RATE, IMU_LATENCY)
            fields = batch.rotate(batch.inverse(self.scene.attitude(times)), FIELD)
            fields += self._noise(random, FIELD_NOISE, fields.shape)
            for (stamp, arrival), field in zip(stamps, fields.tolist()):
                yield Event(arrival, MAGNETOMETER, StampedVector(stamp, IMU_FRAME, (*field,)))


def feed(pipeline: Pipeline, event: Event) -> Estimate | None:
    """Give one event straight to the stages."""
    _, topic, data = event
    if topic == IMU:
        return pipeline.add_imu(data)
    if topic == CAMERA_INFO:
        pipeline.marker().set_camera(data.content)
    elif topic == IMAGE:
        pipeline.add_sightings(pipeline.marker().process(*data))
    elif topic == LINE_OF_SIGHT:
        pipeline.add_sightings(data)
    elif topic == MAGNETOMETER:
        pipeline.add_sample("magnetometer", data)
    elif topic == ODOMETRY:
        pipeline.add_sample("odometry", data)
    else:
        pipeline.add_transforms(data, topic == TF_STATIC)
    return None


def _rows(points: Array) -> Array:
    """Return where in the readout points of the optical frame are seen, from -0.5 to 0.5."""
    return np.clip(points[..., 1] / np.maximum(points[..., 2], 1e-3) / ROW_SPAN, -0.5, 0.5)
