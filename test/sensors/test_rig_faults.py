"""A faulty rig gets the right result, or the right cause first. All data is simulated."""

import re

import numpy as np
import pytest
from rigs import shifted
from simulated import Run, change, change_body, map_file, recording, seconds

from so3_observer.geometry import poses, so3
from so3_observer.messages.records import Transform
from so3_observer.reports.assessment import assess, warnings_of
from so3_observer.reports.timeline import Coverage
from so3_observer.simulation.sensors import (
    CAMERA_FRAME,
    IMU,
    LINE_OF_SIGHT,
    MAGNETOMETER,
    QUAT_IMU_CAMERA,
    START_NS,
    TF,
)

LIVELY = {"markers": 12, "motion": 2.0, "duration": 20.0}
with_and_without_a_mocap = pytest.mark.parametrize("mocap", [True, False])


@pytest.fixture
def rig(tmp_path):
    def run(spoil, mocap=True, scene=LIVELY, **parameters):
        sensors, events = recording(**scene, mocap=mocap)
        return Run(sensors, spoil(events), marker_map=map_file(sensors, tmp_path), **parameters)

    return run


def cause(run):
    return assess(run.pipeline, Coverage(1.0, 1.0, 0.0, 0.0), []).cause


def imu(field, how, *span):
    return lambda events: change(
        events, IMU, lambda s: s._replace(**{field: tuple(how(getattr(s, field)))}), *span
    )


def stuck(topic, *fields, start=8.0):
    def spoil(events):
        first = []

        def repeat(data):
            first.append(data)
            return data._replace(**{name: getattr(first[0], name) for name in fields})

        return change(events, topic, repeat, start, 12.0)

    return spoil


@with_and_without_a_mocap
@pytest.mark.parametrize(
    ("spoil", "expected"),
    [
        (stuck(LINE_OF_SIGHT, "vectors", "corners"), "camera_frozen"),
        (stuck(IMU, "acceleration"), "imu_stuck"),
        (stuck(IMU, "gyro"), "imu_stuck"),
        (stuck(IMU, "gyro", "acceleration"), "imu_stuck"),
    ],
)
def test_a_stuck_sensor_is_named_and_outlived(spoil, expected, mocap, rig):
    run = rig(spoil, mocap)
    assert cause(run) == expected and run.worst(17) < 1.0
    assert expected != "camera_frozen" or run.worst() < 2.0


def test_a_stuck_position_is_named_and_the_markers_carry_on(rig):
    first = []

    def repeat(body):
        first.append(body)
        return first[0]._replace(stamp_ns=body.stamp_ns)

    run = rig(lambda events: change_body(events, "rig", repeat, 6.0))
    assert cause(run) == "position_stuck" and run.worst(5) < 2.0


def test_a_stuck_magnetometer(rig):
    run = rig(
        stuck(MAGNETOMETER, "vector"), scene=LIVELY | {"magnetometer": True}, use_magnetometer=True
    )
    assert cause(run) == "magnetometer_stuck" and run.worst() < 0.5


def coarse(step):
    return lambda values: (np.round(np.divide(values, step)) * step).tolist()


@pytest.mark.parametrize(
    ("scene", "spoil"),
    [
        ({"motion": 0.0}, iter),
        ({"motion": 0.0, "noise": 0.0}, iter),
        ({"noise": 0.0}, iter),
        ({"motion": 0.0, "noise": 0.1}, imu("gyro", coarse(0.01))),
        ({"motion": 0.1}, imu("acceleration", coarse(0.3))),
    ],
)
def test_rest_no_noise_and_coarse_steps_are_not_stuck(scene, spoil, rig):
    assert rig(spoil, scene=scene | {"markers": 4}).problems == {}


@with_and_without_a_mocap
@pytest.mark.parametrize(
    ("field", "jump"), [("gyro", 34.9), ("gyro", -4.4), ("acceleration", 8 * so3.GRAVITY)]
)
def test_a_flipped_bit_is_dropped_and_counted(field, jump, mocap, rig):
    def spoil(events):
        for time in range(6, 18, 2):
            events = imu(field, lambda v: (v[0], v[1] + jump, v[2]), time, time + 0.005)(events)
        return events

    run = rig(spoil, mocap)
    assert run.pipeline.problems()["imu_spike"].count == 6 and run.worst(5) < 0.5 and not cause(run)


def test_a_hard_landing_is_no_flipped_bit(rig):
    def spoil(events):
        for start, force, rate in ((8.0, 60.0, 1.5), (8.005, -45.0, -1.5), (8.01, -15.0, 0.0)):
            events = imu(
                "acceleration",
                lambda v, f=force: so3.add(v, (0.2 * f, 0.1 * f, f)),
                start,
                start + 0.005,
            )(events)
            events = imu("gyro", lambda v, r=rate: so3.add(v, (r, 0, 0)), start, start + 0.005)(
                events
            )
        return events

    assert "imu_spike" not in rig(spoil).problems


@with_and_without_a_mocap
@pytest.mark.parametrize(
    ("spoil", "expected", "words"),
    [
        (imu("gyro", lambda v: so3.scaled(v, 2.0)), "gyro_scale", "reads 2.0|reads 1.9[5-9]"),
        (imu("gyro", lambda v: so3.scaled(v, 0.875)), "gyro_scale", "reads 0.8"),
        (imu("gyro", lambda v: (v[1], v[0], v[2])), "gyro_axes", "axes"),
        (imu("gyro", lambda v: (v[0], v[1], -v[2])), "gyro_axes", "axes"),
        (imu("gyro", lambda v: so3.scaled(v, -1.0)), "gyro_axes", "axes"),
        (imu("acceleration", lambda v: so3.scaled(v, 2.0)), "acceleration_scale", "2.0|1.9"),
        (
            imu("acceleration", lambda v: (v[2], v[1], v[0])),
            "directions_disagree",
            "accelerometer's axes",
        ),
    ],
)
def test_an_imu_that_disagrees_with_the_motion(spoil, expected, words, mocap, rig):
    run = rig(spoil, mocap)
    assert cause(run) == expected, run.problems
    assert re.search(words, run.problems[expected]), run.problems[expected]


@with_and_without_a_mocap
@pytest.mark.parametrize("turn", [(np.pi / 2, 0, 0), (0, 0, np.pi / 2), (0.0, 0.3, 0.0)])
@pytest.mark.long
def test_a_turned_camera_is_not_blamed_on_the_world(turn, mocap, rig):
    run = rig(iter, mocap, camera_rotation_xyzw=so3.multiply(so3.exp(turn), QUAT_IMU_CAMERA))
    assert cause(run) == "mounting_wrong" and "world_up" not in " ".join(warnings_of(run.pipeline))


def test_with_too_little_motion_the_candidates_are_listed(rig):
    wrong = so3.multiply(so3.exp((np.pi / 2, 0, 0)), QUAT_IMU_CAMERA)
    run = rig(iter, scene=LIVELY | {"motion": 0.02}, camera_rotation_xyzw=wrong)
    assert "does not single out one cause" in run.problems["directions_disagree"]


def test_a_wrong_focal_length_is_named(rig):
    def zoomed(seen):
        return seen._replace(
            corners={},
            vectors={i: so3.unit((x, y, 1.3 * z)) for i, (x, y, z) in seen.vectors.items()},
        )

    assert cause(rig(lambda events: change(events, LINE_OF_SIGHT, zoomed))) == "camera_model"


@pytest.mark.parametrize("through", ["camera", "marker"])
def test_a_detectors_own_tf_is_no_reference(through):
    sensors, events = recording()

    def detector(transforms):
        rig, *markers = transforms
        camera = poses.compose(rig[3:], (so3.ZERO, QUAT_IMU_CAMERA))
        if through == "marker":
            pose = poses.compose(poses.invert(markers[0][3:]), rig[3:])
            return [*markers, Transform(rig.stamp_ns, markers[0].child, "rig", *pose)]
        seen = [poses.compose(poses.invert(camera), item[3:]) for item in markers]
        return [
            rig,
            *(Transform(m.stamp_ns, CAMERA_FRAME, m.child, *p) for m, p in zip(markers, seen)),
        ]

    run = Run(sensors, change(events, TF, detector))
    assert cause(run) == "circular_reference" and run.estimates[-1].covariance[8] > 1.0


def test_our_own_earlier_estimate_is_no_reference():
    sensors, events = recording()
    run = Run(
        sensors,
        change_body(events, "rig", lambda t: t._replace(child="so3_estimate")),
        body_frame="so3_estimate",
    )
    assert not run.pipeline.observer.health.counts["markers used"]


@with_and_without_a_mocap
def test_a_drifting_camera_clock_is_named(mocap, rig):
    run = rig(
        lambda events: change(
            events, LINE_OF_SIGHT, lambda d: shifted(d, 2e-12 * (d.stamp_ns - START_NS))
        ),
        mocap,
    )
    assert cause(run) == "camera_clock_drift" and "+2.0" in run.problems["camera_clock_drift"]


@pytest.mark.parametrize("size", [8, 16])
def test_samples_stamped_in_bursts_are_spread_out(size):
    def in_bursts(event):
        if event.topic != IMU:
            return event
        index = (event.data.stamp_ns - START_NS) // 5_000_000
        stamp_ns = START_NS + (index // size * size + size - 1) * 5_000_000 + index % size * 20_000
        return event._replace(
            arrival_ns=stamp_ns + 10**6, data=event.data._replace(stamp_ns=stamp_ns)
        )

    sensors, events = recording(**LIVELY)
    run = Run(sensors, sorted(map(in_bursts, events), key=seconds))
    errors = [
        so3.distance(item.quat_xyzw, sensors.truth(item.stamp_ns)) for item in run.estimates[1000:]
    ]
    assert np.degrees(np.percentile(errors, 90)) < 0.3 and "imu_bursts" in run.problems


def test_check_leads_with_the_cause_and_only_names_its_consequences(cli, bag_of):
    events = imu("gyro", lambda v: so3.scaled(v, 2.0))(recording(**LIVELY)[1])
    lines = cli("check", bag_of(events), code=1).splitlines()
    assert "the gyro's scale is wrong" in lines[2] and "so3-observer calibrate" in lines[-1]
    assert [
        line for line in lines if line.startswith("warning") and "first cause" not in line
    ] == []
