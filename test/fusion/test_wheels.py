"""Odometry as a source, on simulated robots in a corridor with four markers."""

import numpy as np
import pytest
from simulated import Run, change, drop, map_file, recording, seconds

from so3_observer import FilterSettings, InertialFilter, MarkerView
from so3_observer.fusion.aiding.wheels import WheelSource
from so3_observer.geometry import poses, so3
from so3_observer.messages.odometry import OdometrySample
from so3_observer.messages.poses import PoseGuess
from so3_observer.messages.records import Transform
from so3_observer.simulation.robot import BASES
from so3_observer.simulation.sensors import (
    IMU,
    LINE_OF_SIGHT,
    ODOMETRY,
    QUAT_IMU_CAMERA,
    START_NS,
    TF,
    TF_STATIC,
    feed,
)
from so3_observer.stages.odom_correction import OdomCorrection
from so3_observer.stages.pipeline import Pipeline

ROBOT = {
    "robot": "differential",
    "markers": 4,
    "duration": 40.0,
    "imu_rate": 100.0,
    "camera_rate": 10.0,
    "gyro_bias": (0.01, -0.02, 0.015),
}
WHEELS = {"odometry_topic": "odom"}


@pytest.fixture
def drive(tmp_path):
    def run(spoil=iter, parameters=WHEELS, **scene):
        sensors, events = recording(**ROBOT | scene)
        return Run(sensors, spoil(events), marker_map=map_file(sensors, tmp_path), **parameters)

    return run


def blind(events, start, end=np.inf):
    return change(events, LINE_OF_SIGHT, lambda seen: seen._replace(vectors={}), start, end)


def worst_miss(run, start=3.0):
    """A position that is withheld counts as a metre off."""
    return np.nan_to_num(run.misses[run.times >= start], nan=1.0).max()


@pytest.mark.parametrize("base", BASES)
def test_each_base_keeps_its_position_and_learns_its_scale(base, drive):
    run = drive(robot=base)
    # The holonomic base drives crabwise, and has its first marker in view only after 10 s.
    start = 13 if base == "holonomic" else 3
    assert run.score(start) < 1.5 and np.percentile(run.misses[100 * start :], 90) < 0.25
    assert run.problems == {} and max(run.mean_nees()) < 6.0
    scale = float(run.pipeline.status()["wheels"].split()[2].strip("%")) / 100
    assert scale == pytest.approx(BASES[base].scale - 1.0, abs=0.02)


@pytest.mark.parametrize("seed", range(2))
def test_slip_between_markers_does_not_pass_for_a_scale(seed, drive):
    run = drive(robot="skid_steer", markers=2, block=2.0, duration=60.0, imu_rate=50.0, seed=seed)
    scale = float(run.pipeline.status()["wheels"].split()[2].strip("%")) / 100
    assert scale == pytest.approx(BASES["skid_steer"].scale - 1.0, abs=0.03)


def test_without_the_wheels_the_position_is_lost_between_markers(drive):
    assert np.isnan(drive(parameters={}).misses[300:]).mean() > 0.1


def test_a_ramp(drive):
    run = drive(ramp=1.0)
    assert np.abs(run.offsets[300:, 2]).max() < 0.15 and run.problems == {}


def test_in_two_d_mode_the_floor_is_flat_but_for_ramps(drive):
    flat = WHEELS | {"two_d_mode": True, "max_position_sigma": 9.0}
    level, free = (
        drive(lambda e: blind(e, 2.5), flat | {"two_d_mode": on}) for on in (True, False)
    )
    heights = [np.abs(run.offsets[300:, 2] - run.offsets[300, 2]).max() for run in (level, free)]
    assert heights[0] < 0.5 * heights[1] and level.problems == {}
    ramp = drive(parameters=flat, ramp=1.0)
    assert np.abs(ramp.offsets[300:, 2]).max() < 0.15 and ramp.problems == {}


@pytest.mark.parametrize("two_d_mode", [True, False])
def test_in_two_d_mode_the_heights_sigma_withholds_nothing(two_d_mode):
    inertial = InertialFilter(FilterSettings(two_d_mode=two_d_mode))
    inertial.update_imu(0.0, so3.ZERO, so3.UP_FORCE)
    inertial.guess_pose(0.0, so3.ZERO, (0.01, 0.01, 4.0, 0.01))
    assert (inertial.position is not None) == two_d_mode


def test_the_slip_is_measured(drive):
    slips = [
        float(
            drive(robot=base, duration=20.0)
            .pipeline.status()["wheels"]
            .split(" is ")[1]
            .split("%")[0]
        )
        for base in ("differential", "skid_steer")
    ]
    assert slips[1] > 2.0 * slips[0]


ORIGIN = (so3.ZERO, so3.IDENTITY)


@pytest.mark.parametrize(
    "how",
    [
        lambda sample: sample._replace(twist=(0.0,) * 6),
        lambda sample: sample._replace(pose=ORIGIN),
        lambda sample: sample._replace(pose=(so3.ZERO, (0.0,) * 4)),
        lambda sample: sample._replace(pose=None, frame="odom"),
        lambda sample: sample._replace(pose=None, frame=""),
    ],
    ids=["pose alone", "twist alone", "zero quaternion", "twist in odom", "twist with no frame"],
)
def test_drivers_that_fill_only_a_part(how, drive):
    run = drive(lambda events: change(events, ODOMETRY, how), duration=25.0)
    assert worst_miss(run) < 0.25 and run.problems == {}


def test_tf_serves_as_odometry(drive):
    by_tf = drive(lambda events: drop(events, ODOMETRY), {"odom_frame": "odom"}, duration=25.0)
    assert worst_miss(by_tf) < 0.25 and by_tf.problems == {}


def test_the_odometrys_heading_is_not_counted(drive):
    def turned(sample):
        return sample._replace(pose=None, twist=(*sample.twist[:5], 1.02 * sample.twist[5]))

    def plain(sample):
        return sample._replace(pose=None)

    runs = [
        drive(lambda e, how=how: change(e, ODOMETRY, how), duration=20.0) for how in (turned, plain)
    ]
    assert so3.distance(runs[0].quats[-1], runs[1].quats[-1]) < 1e-3


def restarted(events):
    first = []

    def again(sample):
        first.append(poses.invert(sample.pose))
        return sample._replace(pose=poses.compose(first[0], sample.pose))

    return change(events, ODOMETRY, again, 12.0)


def jumped(events):
    def moved(sample):
        return sample._replace(pose=(so3.add(sample.pose[0], (0.5, 0.3, 0.0)), sample.pose[1]))

    return change(events, ODOMETRY, moved, 12.0)


def wheels(how, start, end):
    """Replace the twist for a while, in odometry that has no pose."""
    return lambda events: change(
        change(events, ODOMETRY, lambda sample: sample._replace(pose=None)),
        ODOMETRY,
        lambda sample: sample._replace(twist=how(sample.twist)),
        start,
        end,
    )


@pytest.mark.parametrize(
    ("spoil", "cause", "scene"),
    [
        (restarted, "odometry_jump", {}),
        (jumped, "odometry_jump", {}),
        (
            lambda events: change(events, ODOMETRY, lambda _: None, 12.0, 17.0),
            "odometry_silent",
            {},
        ),
        (wheels(lambda _: (np.nan,) * 6, 12.0, 13.0), "odometry_invalid", {}),
        (wheels(lambda _: (0.0,) * 6, 12.0, 16.0), "odometry_slip", {}),
        (wheels(lambda twist: (twist[0] + 0.5, *twist[1:]), 12.0, 16.0), "odometry_slip", {}),
        (
            lambda e: blind(wheels(lambda _: (0.4, *[0.0] * 5), 8.0, 12.0)(e), 7.0),
            "odometry_slip",
            {"pause": 60.0},
        ),
    ],
    ids=["reset", "jump", "stop", "nan", "frozen", "slipping", "spinning on the spot"],
)
def test_a_fault_is_reported_and_is_no_worse_than_no_odometry(spoil, cause, scene, drive):
    run, without = (drive(spoil, parameters, duration=25.0, **scene) for parameters in (WHEELS, {}))
    assert cause in run.problems and worst_miss(run) <= worst_miss(without)
    assert run.score() < max(1.1 * without.score(), 1.0) and run.mean_nees()[1] < 9.0
    assert run.pipeline.observer.filter.joined(WheelSource).gate.open


def test_a_robot_that_is_carried(tmp_path):
    """A hand waves the rig about, and the wheels say that it stands."""
    sensors, events = recording(markers=6, mocap=False, duration=12.0)
    standing = [
        event._replace(
            topic=ODOMETRY, data=OdometrySample(event.data.stamp_ns, "imu_link", (0.0,) * 6)
        )
        for event in events[1::8]
        if event.topic == IMU
    ]
    carried, map_ = sorted([*events, *standing], key=seconds), map_file(sensors, tmp_path)
    run, without = (Run(sensors, carried, marker_map=map_, **given) for given in (WHEELS, {}))
    assert "carried" in run.problems["odometry_slip"]
    assert (
        run.score() < without.score() + 0.1 and worst_miss(run, 5) < worst_miss(without, 5) + 0.01
    )


def test_odometry_of_an_unknown_frame_is_named(drive):
    def unlinked(events):
        return change(events, TF_STATIC, lambda links: links[1:])

    assert "'base_link'" in drive(unlinked, duration=4.0).problems["odometry_frame"]


@pytest.mark.parametrize("seen_for", [5.0, 60.0])
def test_a_robot_at_rest_does_not_drift(seen_for, drive):
    run = drive(lambda events: blind(events, seen_for), pause=100.0, duration=60.0)
    late = run.times > 15.0
    assert np.ptp(run.offsets[late], axis=0).max() < (0.005 if seen_for < 10 else 0.03)
    assert np.degrees(so3.distance(run.quats[late][0], run.quats[-1])) < 0.3 and run.problems == {}


@pytest.mark.parametrize("seed", range(4))
def test_one_far_marker_is_enough_for_a_start(seed, drive):
    run = drive(seed=seed, marker_size=0.12, pause=0.0, duration=7.0)
    sigmas = np.degrees(np.sqrt([sum(item.covariance[::4]) for item in run.estimates]))
    assert run.worst(4) < 3.0 and np.mean(run.errors > 3.0 * sigmas + 0.5) < 0.05


def guess(position, heading, frame="world", variances=(0.25, 0.25, 0.0, 0.07)):
    return PoseGuess(Transform(0, frame, "", position, so3.exp((0.0, 0.0, heading))), variances)


def with_guess(sensors, events, pose, tmp_path):
    pipeline = Pipeline(
        {"marker_map": map_file(sensors, tmp_path), "max_position_sigma": 9.0} | WHEELS
    )
    pipeline.observer.add_initial_pose(pose)
    last = [estimate for event in events if (estimate := feed(pipeline, event))][-1]
    time = (last.stamp_ns - START_NS) / 1e9
    miss = last.position and np.linalg.norm(last.position - sensors.scene.position(time))
    return miss, so3.distance(last.quat_xyzw, sensors.scene.attitude(time)), pipeline


def test_an_initial_pose_is_a_start_with_no_marker(tmp_path):
    sensors, events = recording(**ROBOT | {"duration": 12.0})
    miss, error, pipeline = with_guess(sensors, blind(events, -1), guess(so3.ZERO, 0.0), tmp_path)
    assert miss < 0.2 and error < 0.03 and not pipeline.problems()
    assert pipeline.observer.filter.position_variances[0] > 0.25


@pytest.mark.parametrize("pose", [guess((0.4, -0.3, 0.0), 0.3), guess((5.0, 3.0, 0.0), 2.5)])
def test_markers_overrule_an_initial_pose(pose, tmp_path):
    sensors, events = recording(**ROBOT | {"duration": 12.0})
    miss, error, _ = with_guess(sensors, blind(events, -1, 1.5), pose, tmp_path)
    assert miss < 0.2 and error < 0.04


def test_an_initial_pose_in_another_frame_is_refused(tmp_path):
    sensors, events = recording(**ROBOT | {"duration": 2.0})
    miss, _, pipeline = with_guess(
        sensors, blind(events, -1), guess(so3.ZERO, 0.0, "odom"), tmp_path
    )
    assert miss is None and "'odom'" in pipeline.problems()["initialpose_invalid"].text


@pytest.mark.parametrize("pause", [3.0, 100.0])
def test_the_correction_to_odom_goes_on_with_no_marker(pause, tmp_path):
    sensors, events = recording(**ROBOT | {"pause": pause})
    given = {"odom_frame": "odom", "two_d_mode": True, "transform_tolerance": 0.5}
    pipeline = Pipeline(
        {"marker_map": map_file(sensors, tmp_path), "max_position_sigma": 0.01} | given
    )
    correction, rows, odometry = OdomCorrection(pipeline.observer), [], ORIGIN
    for event in blind(events, 8.0):
        odometry = event.data[0][3:] if event.topic == TF else odometry
        if (estimate := feed(pipeline, event)) and (step := correction.step(estimate)):
            assert step[0] == estimate.stamp_ns + 5 * 10**8
            assert step[1][0][2] == 0.0 == step[1][1][0] == step[1][1][1]
            rows.append((seconds(event), *poses.compose(step[1], odometry)[0]))
    times, places = np.hsplit(np.array(rows), [1])
    misses = (places - sensors.scene.drive.pose(times[:, 0])[0])[times[:, 0] > 9.0, :2]
    assert times[0] < 2.0 and np.diff(times[:, 0]).max() < 0.07 and not pipeline.problems()
    assert np.ptp(misses, axis=0).max() < (0.005 if pause > 50 else 0.5)


def test_the_python_api_takes_numpy_arrays():
    sensors, events = recording(**ROBOT | {"duration": 14.0})
    markers, inertial = sensors.scene.marker_map(), InertialFilter(bias=np.zeros(3))
    for _, topic, data in events:
        time = 0.0 if isinstance(data, list) else (data.stamp_ns - START_NS) / 1e9
        if topic == IMU:
            inertial.update_imu(time, np.array(data.gyro), np.array(data.acceleration))
        elif topic == ODOMETRY:
            twist = np.array(data.twist)
            inertial.update_odometry(time, twist[:3], twist[3:], np.array((-0.1, -0.02, -0.15)))
        elif topic == LINE_OF_SIGHT:
            to_imu = np.array(so3.matrix(QUAT_IMU_CAMERA)).T
            views = [
                MarkerView(
                    id_,
                    np.array(markers[id_].position),
                    ray @ to_imu,
                    np.array(markers[id_].corners()),
                    data.corners[id_] @ to_imu,
                )
                for id_, ray in data.vectors.items()
            ]
            inertial.update_markers(time, views, np.zeros(3), "front", np.array(QUAT_IMU_CAMERA))
    assert np.linalg.norm(inertial.position - sensors.scene.position(inertial.time)) < 0.25
    inertial.set_pose(np.array((1.0, 2.0, 3.0)), 0.5, 0.1, 0.1)
    inertial.update_magnetometer(14.0, np.ones(3))
    inertial.update_position(14.0, np.array((1.0, 2.0, 3.0)), np.ones(3))
    assert np.allclose(inertial.position, (1.0, 2.0, 3.0), atol=0.1)
    assert so3.yaw(inertial.quat_xyzw) == pytest.approx(0.5, abs=0.02)
