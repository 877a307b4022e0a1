"""Simulated runs through the stages, and ways to spoil them."""

import re
from functools import cache

import numpy as np
from rigs import seconds

from so3_observer.geometry import batch
from so3_observer.reports.trace import error_angles
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.simulation.sensors import TF, Sensors, feed
from so3_observer.stages.pipeline import Pipeline
from so3_observer.storage.marker_map import Marker, format_marker_map

BIAS = np.array(SceneSettings().gyro_bias)


@cache
def recording(**options):
    """Return the sensors and their events. By default there are lines of sight and no images."""
    sensors = Sensors(Scene(SceneSettings(**{"duration": 14.0, "render": False, **options})))
    return sensors, tuple(sensors)


def change(events, topic, how, start=-1.0, end=np.inf):
    """Apply `how` to one topic's data within a span of time; None drops the event."""
    for event in events:
        if event.topic == topic and start <= seconds(event) < end:
            event = event._replace(data=how(event.data))
        if event.data is not None:
            yield event


def change_body(events, child, how, start=-1.0, end=np.inf):
    """Apply `how` to one body's transforms on /tf; None drops the transform."""

    def apply(transforms):
        changed = (how(item) if item.child == child else item for item in transforms)
        return [item for item in changed if item]

    return change(events, TF, apply, start, end)


def drop(events, *topics):
    return [event for event in events if event.topic not in topics]


class Run:
    """The estimates from some events, and their errors in degrees by time of arrival."""

    def __init__(self, sensors, events, **parameters):
        self.pipeline = Pipeline(parameters)
        outputs = [(event, out) for event in events if (out := feed(self.pipeline, event))]
        self.estimates = [estimate for _, estimate in outputs]
        self.times = np.array([seconds(event) - 0.001 for event, _ in outputs])
        self.quats = np.reshape([item.quat_xyzw for item in self.estimates], (-1, 4))
        self.truths = sensors.scene.attitude(self.times)
        self.errors = np.degrees(error_angles(self.quats, self.truths))
        places = np.reshape([item.position or (np.nan,) * 3 for item in self.estimates], (-1, 3))
        self.offsets = places - sensors.scene.position(self.times)
        self.misses = np.linalg.norm(places - sensors.scene.position(self.times), axis=1)
        self.problems = {cause: item.text for cause, item in self.pipeline.problems().items()}
        assert np.allclose(np.linalg.norm(self.quats, axis=1), 1.0, atol=1e-9)
        assert np.isfinite([(*item.bias, *item.covariance) for item in self.estimates]).all()

    def worst(self, start=3.0, end=np.inf):
        return self.errors[(self.times >= start) & (self.times < end)].max()

    def worst_tilt(self, start=3.0):
        ups = [batch.rotate(batch.inverse(q), (0, 0, 1)) for q in (self.quats, self.truths)]
        return np.degrees(np.linalg.norm(ups[0] - ups[1], axis=1))[self.times >= start].max()

    def worst_miss(self, start=3.0, end=np.inf):
        """Return the position's largest error in metres; NaN if it is ever withheld."""
        return self.misses[(self.times >= start) & (self.times < end)].max()

    def mean_nees(self, start=5.0):
        """Return that of the attitude, and that of the position by its three sigmas."""
        rows = self.times >= start
        errors = batch.log(batch.multiply(self.quats, batch.inverse(self.truths)))[rows]
        covariances = np.reshape([item.covariance for item in self.estimates], (-1, 3, 3))[rows]
        variances = [item.position_variances or (np.nan,) * 3 for item in self.estimates]
        of_position = (self.offsets**2 / variances)[rows].sum(axis=1)
        return nees(errors, covariances).mean(), np.nanmean(of_position)

    def score(self, start=5.0):
        return np.percentile(self.errors[self.times >= start], 90)

    def bias_error(self, true=BIAS):
        return np.linalg.norm(np.subtract(self.estimates[-1].bias, true))


@cache
def clean(**parameters):
    return Run(*recording(), **parameters)


def figure(printed, label):
    return float(re.search(rf"{re.escape(label)}\s+(-?[\d.]+)", printed)[1])


def map_file(sensors, folder, corners=True):
    """Write the scene's marker map, and return its path."""
    markers = sensors.scene.marker_map()
    markers = markers if corners else {id_: Marker(item.position) for id_, item in markers.items()}
    (folder / "map.yaml").write_text(format_marker_map(markers))
    return str(folder / "map.yaml")


def taped_map(sensors, folder, error, seed=0, **stated):
    """Write a map whose markers are off by `error` metres on each axis, and return its path."""
    noise = np.random.default_rng(seed).normal
    markers = {
        id_: item._replace(position=tuple(noise(item.position, error)), **stated)
        for id_, item in sensors.scene.marker_map().items()
    }
    (folder / "map.yaml").write_text(format_marker_map(markers))
    return str(folder / "map.yaml")


def nees(errors, covariances):
    return np.sum(errors * np.linalg.solve(covariances, errors[..., None])[..., 0], axis=1)
