"""The scene as a stream of noisy sensor readings, in their order of arrival."""

from collections.abc import Iterator
from itertools import count
from math import ceil, radians
from typing import Any, NamedTuple

import numpy as np

from ..geometry import batch, so3
from ..geometry.batch import Array
from ..geometry.poses import UNIT_CORNERS
from ..geometry.so3 import Floats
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
from .scene import QUAT_IMU_CAMERA, QUAT_IMU_REAR, Scene

START_NS = 1_700_000_000 * 10**9
IMU_FRAME, CAMERA_FRAME, BODY_FRAME = "imu_link", "camera_optical", "rig"
REAR_FRAME = "rear_optical"
IMU, TF, TF_STATIC = "imu/data_raw", "/tf", "/tf_static"
IMAGE, CAMERA_INFO, LINE_OF_SIGHT = "camera/image_raw", "camera/camera_info", "line_of_sight"
MAGNETOMETER = "imu/mag"

GYRO_NOISE = 7e-4  # rad/s/sqrt(Hz)
GYRO_SCALE_ERROR = 2e-3  # of each element of the gyro's matrix
ACCELEROMETER_NOISE = 3e-3  # m/s^2/sqrt(Hz)
ACCELEROMETER_BIAS = 0.01  # m/s^2
POSITION_NOISE = 2e-4  # m
SIGHTING_NOISE = radians(0.1)
CORNER_NOISE = radians(0.03)  # of each corner, on top of the noise that its marker's four share
FIELD, FIELD_NOISE, FIELD_RATE = (8e-6, 1.8e-5, -4.4e-5), 3e-7, 50.0  # T, T and Hz
VIEW_COSINE = 0.75
IMU_LATENCY, MOCAP_LATENCY, CAMERA_LATENCY = 0.001, 0.005, 0.03  # s


class Picture(NamedTuple):
    stamp_ns: int
    frame: str
    content: Any  # a grey image, or on CAMERA_INFO a Camera


class Event(NamedTuple):
    arrival_ns: int
    topic: str
    data: Any  # ImuSample, a list of Transform, Picture, Directions or StampedVector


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
        mounts = [
            Transform(self.start_ns, BODY_FRAME, IMU_FRAME, so3.ZERO, so3.IDENTITY),
            *(
                Transform(self.start_ns, IMU_FRAME, frame, settings.lever_arm, quat)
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
        if not scene.settings.mocap:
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
            for frame, quat in self._cameras().items():
                if scene.settings.render and frame == CAMERA_FRAME:
                    yield Event(arrival, CAMERA_INFO, Picture(stamp, frame, scene.camera))
                    yield Event(arrival, IMAGE, Picture(stamp, frame, time))
                else:
                    rays, corners = self._sight(*scene.in_camera(time, quat), random, corner_random)
                    yield Event(arrival, LINE_OF_SIGHT, Directions(stamp, frame, rays, "", corners))

    def _sight(
        self, centres: Array, quats: Array, random: Any, corner_random: Any
    ) -> tuple[Any, Any]:
        """Return the rays to the centres and to the corners of the markers in view, by id."""
        noise = self._noise(random, SIGHTING_NOISE, centres.shape)
        rays = batch.unit(batch.unit(centres) + noise).tolist()
        offsets = 0.5 * self.scene.settings.marker_size * np.array(UNIT_CORNERS)
        points = centres[:, None] + offsets @ batch.matrix(quats)[:, :, :2].swapaxes(1, 2)
        noise = noise[:, None] + self._noise(corner_random, CORNER_NOISE, points.shape)
        corners = batch.unit(batch.unit(points) + noise).tolist()
        seen = [row for row in zip(self.scene.marker_ids, rays, corners) if row[1][2] > VIEW_COSINE]
        return {id_: (*ray,) for id_, ray, _ in seen}, {id_: four for id_, _, four in seen}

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
        pipeline.add_magnetic_field(data)
    else:
        pipeline.add_transforms(data, topic == TF_STATIC)
    return None
