"""A wheeled robot with few markers: one scene of each kind of benchmarks/robot_faults.py."""

import numpy as np
import pytest
import rigs
import robot_faults as faults
from map_updates import draw_building

from so3_observer.geometry import so3
from so3_observer.simulation.sensors import LINE_OF_SIGHT, ODOMETRY, START_NS

QUICK = {"imu_rate": 50.0, "camera_rate": 5.0, "robot": "differential", "markers": 6, "ramp": 0.0}


def lap(fault=None, seed=1, duration=30.0, **scene):
    rig = rigs.draw_lap(seed, **QUICK | {"duration": duration} | scene)
    if fault:
        fault(rig)
    return rig.run()


@pytest.mark.parametrize("base", ["differential", "skid_steer", "holonomic"])
def test_a_sound_lap_is_good_and_as_accurate_as_it_says(base):
    run = (rig := rigs.draw_lap(2, **QUICK | {"robot": base, "duration": 45.0})).run()
    assert rigs.blame(rig, run) == [] and run.cause in rigs.SHORTFALLS and run.suspects == []
    assert 0.5 < run.coverage.position_error / run.percentile(run.misses) < 10.0


@pytest.mark.parametrize(
    ("fault", "scene", "cause", "words"),
    [
        (faults.wheel_scale, {}, "odometry_scale", "along x"),
        (faults.sideways_scale, {"robot": "holonomic"}, "odometry_scale", "along y"),
        (faults.odometry_stamps, {}, "odometry_lag", "stamps are"),
        (faults.two_publishers, {"duration": 15.0}, "odometry_publishers", "two publishers"),
        (faults.imu_turned, {}, "imu_mounting", "URDF"),
        (faults.camera_link, {"duration": 20.0}, "camera_frame", "optical"),
        (faults.cameras_disagree, {"rear_camera": True}, "cameras_disagree", "rear_optical"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_cause_comes_first_and_no_marker_is_blamed(fault, scene, cause, words):
    run = lap(fault, **scene)
    assert run.cause == cause and words in run.problems[cause] and run.suspects == []
    assert cause == "cameras_disagree" or "calibration_differs" not in run.problems


@pytest.mark.parametrize(("step_ns", "cause"), [(10**8, ""), (10**9, "odometry_clock")])
def test_coarse_stamps_are_coped_with_or_named(step_ns, cause):
    def coarse(sample):
        return sample._replace(stamp_ns=sample.stamp_ns // step_ns * step_ns)

    run = lap(lambda rig: rig.spoil(ODOMETRY, coarse), duration=15.0)
    assert run.cause == cause and run.is_honest


def test_markers_of_another_size_are_not_blamed_on_the_wheels():
    def smaller(rig):
        rig.markers = {id_: m._replace(size=0.6 * m.size) for id_, m in rig.markers.items()}

    run = lap(smaller)
    assert run.cause == "marker_size" and "are 1." in run.problems["marker_size"]


@pytest.mark.parametrize("shift", [(0.25, 0.0, 0.0), (0.0, 1.0, 0.0)])
def test_a_moved_marker_is_measured_and_misleads_nothing(shift):
    def moved(rig):
        item = rig.markers[3]
        rig.markers[3] = item._replace(position=so3.add(item.position, shift))

    run = lap(moved, duration=36.0)
    metres = float(run.problems["suspect_marker"].split("3 (")[1].split(" m")[0])
    assert run.suspects == [3] and metres == pytest.approx(so3.norm(shift), abs=0.06)
    assert run.is_honest and run.percentile(run.misses) < 0.15


@pytest.mark.parametrize("fault", [faults.marker_turned, faults.marker_elsewhere])
def test_a_marker_that_is_turned_or_far_off_is_named(fault):
    assert lap(fault, duration=36.0).suspects == [3]


def test_a_moved_marker_with_only_a_centre():
    def moved(rig):
        rig.spoil(LINE_OF_SIGHT, lambda seen: seen._replace(corners={}))
        item = rig.markers[3]
        rig.markers[3] = item._replace(position=so3.add(item.position, (0.0, 0.5, 0.0)))

    run = lap(moved, duration=100.0)
    assert run.suspects == [3] and run.is_honest


def test_the_marker_of_the_start_has_moved():
    run = lap(faults.first_marker_moved, duration=70.0)
    assert run.suspects == [1] and run.misses[-1] < 0.05


def test_three_markers_in_a_row_outvote_the_pose():
    """The rest of the map is turned about marker 2, as if the heading had slipped there."""

    def turned(rig):
        turn, pivot = so3.exp((0.0, 0.0, 0.12)), rig.markers[2].position
        for id_ in (3, 4, 5, 6):
            position, quat = rig.markers[id_][:2]
            position = so3.add(pivot, so3.rotate(turn, so3.subtract(position, pivot)))
            rig.markers[id_] = rig.markers[id_]._replace(
                position=position, quat_xyzw=so3.multiply(turn, quat)
            )

    run = lap(turned, duration=50.0)
    assert "gate_opened" in run.problems and len(run.suspects) < 3


def test_until_another_marker_decides_the_sigma_covers_both():
    """Marker 3 is the last that is seen, so a slip on the way to it would look the same."""

    def last_and_moved(rig):
        item = rig.markers[3]
        rig.markers[3] = item._replace(position=so3.add(item.position, (0.3, 0.3, 0.0)))
        del rig.markers[4]

    run = lap(last_and_moved, markers=4, duration=36.0)
    assert run.cause == "marker_or_slip" and "3" in run.problems["marker_or_slip"]
    assert run.suspects == [] and np.linalg.norm(run.sigmas[-1]) > 0.05 and run.is_honest


@pytest.mark.parametrize("fault", [faults.creep, faults.lift, faults.conveyor_unseen])
def test_wheels_that_deny_a_ride_are_overruled(fault):
    run = lap(fault, pause=100.0, duration=22.0)
    assert "odometry_slip" in run.problems and run.is_honest and run.cause in rigs.SHORTFALLS
    assert fault is not faults.creep or run.percentile(run.misses) < 0.08


@pytest.mark.parametrize("event", ["nudge", "no corners"])
def test_a_parked_robot_keeps_its_pose_when_its_image_changes_once(event):
    tilt = so3.exp((np.radians(0.5), 0.0, 0.0))

    def changed(seen):
        time = (seen.stamp_ns - START_NS) / 1e9
        if event == "no corners":
            return seen._replace(corners={}) if 8.0 < time < 9.0 else seen
        if time < 12.0:
            return seen
        return seen._replace(
            vectors={id_: so3.rotate(tilt, ray) for id_, ray in seen.vectors.items() if time < 15},
            corners={
                id_: [so3.rotate(tilt, r) for r in rays] for id_, rays in seen.corners.items()
            },
        )

    run = lap(lambda rig: rig.spoil(LINE_OF_SIGHT, changed), seed=2, pause=100.0)
    assert run.misses[run.times > 3.0].max() < 0.08 and "odometry_slip" not in run.problems


def test_a_noisy_pose_is_neither_two_publishers_nor_a_scale():
    def noisy(rig):
        def jittered(sample):
            noise = (*rig.random.normal(0.0, 0.02, 2), 0.0)
            return sample._replace(pose=(so3.add(sample.pose[0], noise), sample.pose[1]))

        rig.spoil(ODOMETRY, jittered)

    assert lap(noisy, pause=10.0).cause in rigs.SHORTFALLS


def test_two_faults_of_the_odometry_are_both_named():
    run = lap(lambda rig: (faults.wheel_scale(rig, 1.5), faults.odometry_stamps(rig, 0.5)))
    assert {"odometry_lag", "odometry_scale"} <= run.problems.keys()


def test_left_and_right_wheels_that_are_swapped():
    def mirrored(sample):
        return sample._replace(pose=None, twist=(*sample.twist[:5], -sample.twist[5]))

    assert "swapped" in lap(lambda rig: rig.spoil(ODOMETRY, mirrored)).problems["odometry_scale"]


def test_the_sigma_covers_a_slow_slip():
    def blind(seen):
        return seen._replace(vectors={}) if seen.stamp_ns > START_NS + 9e9 else seen

    def slipping(rig):
        faults.slow_slip(rig, start=14.0, share=0.4)
        rig.spoil(LINE_OF_SIGHT, blind)

    run = lap(slipping, duration=24.0)
    assert run.misses[-1] > 0.2 and run.is_honest


def test_a_kidnap_shows_at_once_and_is_over_in_two_seconds():
    run = lap(faults.kidnap, duration=55.0)
    assert run.cause == "pose_contradicted" and faults.recovery_time(run) < 2.0
    second = run.sightings[run.sightings > faults.KIDNAP_TIME][1]
    is_wrong = (np.abs(run.offsets) > 3.0 * run.sigmas + 0.05).any(axis=1)
    assert not is_wrong[run.times > second + 0.05].any()


@pytest.mark.parametrize("step", [0.3, 0.6])
def test_the_wheels_carry_the_pose_across_a_clock_that_is_set_back(step):
    run = lap(lambda rig: faults.clock_set_back(rig, step, 12.0), markers=2, duration=18.0)
    assert run.cause == "imu_time_jump" and run.misses[run.times > 11.0].max() < 0.3
    assert run.is_honest


def test_rates_and_accelerations_that_come_in_turns_are_paired():
    run = lap(faults.zeros_in_turns, duration=15.0)
    assert set(run.problems) - {"calibration_differs"} == {"imu_alternates"}
    assert run.percentile(run.misses) < 0.1 and run.percentile(run.headings) < np.radians(1.5)


@pytest.mark.long
def test_rough_wheels_with_no_marker_to_check_them_are_not_taken_for_a_wrong_scale():
    rig = draw_building(6, duration=130.0)  # skid-steered, with a slip of 9% of the speed
    rig.spoil(LINE_OF_SIGHT, lambda seen: seen._replace(vectors={}, corners={}))
    assert "odometry_scale" not in rig.run().problems
