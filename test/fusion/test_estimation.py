"""The four stages on simulated data: convergence, late and sparse sightings, gates, covariance."""

import random

import numpy as np
import pytest
from simulated import Run, change, change_body, clean, drop, map_file, recording, seconds

from so3_observer.geometry import batch, so3
from so3_observer.parameters.stage_settings import PAPER
from so3_observer.simulation.sensors import LINE_OF_SIGHT, QUAT_IMU_CAMERA, TF, TF_STATIC

both_modes = pytest.mark.parametrize("mode", ["constant", "riccati"])


def keep(*ids):
    return lambda seen: seen._replace(
        vectors={i: seen.vectors[i] for i in ids if i in seen.vectors}
    )


@both_modes
def test_it_starts_itself_and_finds_the_bias(mode):
    run = clean(gain_mode=mode)
    assert len(run.estimates) == 14 * 200
    assert run.worst() < 0.3 and run.bias_error() < 0.002
    assert run.problems == {}


def test_it_starts_from_a_given_attitude_and_bias():
    quat = so3.exp((0.1, 0.2, 0.3))
    first = Run(*recording(), initial_attitude_xyzw=quat, initial_bias=(1, 2, 3)).estimates[0]
    assert np.allclose(first.quat_xyzw, quat) and first.bias == (1.0, 2.0, 3.0)


@both_modes
def test_it_converges_from_anywhere(mode):
    sensors, events = recording(duration=3.2)
    generator = np.random.default_rng(5)
    half_turns = [(*axis, 0.0) for axis in [*np.eye(3), *batch.unit(generator.normal(size=(3, 3)))]]
    for error in [*half_turns, *batch.unit(generator.normal(size=(14, 4)))]:
        start = so3.multiply(error, sensors.scene.attitude(0.0))
        assert Run(sensors, events, gain_mode=mode, initial_attitude_xyzw=start).worst() < 2.0, (
            error
        )


def test_the_papers_law_alone_converges_but_is_far_less_accurate():
    paper = Run(*recording(), **PAPER, initial_attitude_xyzw=(0.99, 0.1, 0.0, 0.1))
    assert paper.errors[20] > 90 and 10 * clean().worst(10) < paper.worst(10) < 12


@both_modes
def test_late_and_shuffled_sightings_count_at_their_own_stamp(mode):
    sensors, events = recording()
    delay = random.Random(1).uniform
    late = [
        event._replace(arrival_ns=event.arrival_ns + int(delay(2e8, 5e8)))
        if event.topic == LINE_OF_SIGHT
        else event
        for event in events
    ]
    late.sort(key=seconds)
    run = Run(sensors, late, gain_mode=mode)
    assert len(run.estimates) == 14 * 200 and run.worst(5) < 0.35
    assert Run(sensors, late, gain_mode=mode, compensate_delay=False).worst(5) > 3.0


def test_positions_that_come_later_than_the_image_are_waited_for():
    sensors, events = recording()
    late = [e._replace(arrival_ns=e.arrival_ns + 3 * 10**8) if e.topic == TF else e for e in events]
    run = Run(sensors, sorted(late, key=seconds))
    assert run.worst(5) < 0.35 and run.problems == {}


def test_compensating_acceleration_helps_where_gravity_matters():
    sensors, events = recording(markers=1, motion=2.0)
    on, off = (Run(sensors, events, compensate_acceleration=flag) for flag in (True, False))
    assert on.pipeline.status()["gravity"] == "compensated"
    assert on.worst(6) < 0.6 and on.worst(6) < off.worst(6) / 2


@pytest.mark.parametrize(("rate", "noise"), [(10, 0.0), (10, 0.1), (4, 0.1), (1, 0.1)])
def test_poor_positions_are_no_worse_than_no_compensation(rate, noise):
    sensors, events = recording(mocap_rate=rate, duration=25.0)
    gauss = random.Random(2).gauss
    events = list(
        change_body(
            events,
            "rig",
            lambda t: t._replace(translation=[x + gauss(0, noise) for x in t.translation]),
        )
    )
    on, off = (Run(sensors, events, compensate_acceleration=flag) for flag in (True, False))
    assert np.percentile(on.errors[2000:], 90) <= 1.02 * np.percentile(off.errors[2000:], 90)
    assert on.worst(10) < 12.0


@both_modes
def test_one_marker_at_a_time_with_gaps_of_seconds(mode):
    sensors, events = recording(duration=25.0)
    sparse = [
        event._replace(data=keep(1 + int(seconds(event) // 3) % 2)(event.data))
        if event.topic == LINE_OF_SIGHT
        else event
        for event in events
        if event.topic != LINE_OF_SIGHT or seconds(event) % 3 < 0.4
    ]
    assert Run(sensors, sparse, gain_mode=mode).worst(10) < 0.8


def test_markers_may_move():
    run = Run(*recording(marker_motion=0.3))
    assert run.worst() < 0.3 and run.problems == {}


@both_modes
def test_a_moved_marker_is_named_and_taken_back(mode):
    sensors, events = recording(markers=4)
    moved = change_body(
        events,
        "marker_3",
        lambda t: t._replace(translation=so3.add(t.translation, (0, 0.4, 0))),
        5,
        9,
    )
    run = Run(sensors, moved, gain_mode=mode)
    assert run.worst() < 0.3 and "suspect markers: 3 (10." in run.problems["suspect_marker"]
    assert not run.pipeline.observer.filter.gate.markers[3].suspect


def test_swapped_ids_do_not_turn_the_estimate_over():
    sensors, events = recording()
    swapped = change(
        events,
        LINE_OF_SIGHT,
        lambda d: d._replace(vectors={3 - i: v for i, v in d.vectors.items()}),
        6,
        7.5,
    )
    run = Run(sensors, swapped)
    assert run.worst() < 0.5 and "outlier" in run.problems


def test_a_mocap_jump_is_named_and_ridden_out():
    sensors, events = recording()
    jumped = change_body(
        events, "rig", lambda t: t._replace(translation=so3.add(t.translation, (0, 0.5, 0))), 6, 6.6
    )
    run = Run(sensors, jumped)
    assert run.worst() < 0.4 and {"position_jump", "outlier"} <= set(run.problems)


@both_modes
@pytest.mark.parametrize("markers", [1, 2])
@pytest.mark.parametrize("reinitialize", [True, False])
def test_every_gate_recovers_from_a_turn_that_the_gyro_missed(mode, markers, reinitialize):
    sensors, events = recording(markers=markers, duration=25.0)
    spun = change(
        events, "imu/data_raw", lambda s: s._replace(gyro=so3.add(s.gyro, (2, 0, 8))), 5, 5.1
    )
    run = Run(sensors, spun, gain_mode=mode, reinitialize=reinitialize)
    assert run.worst(5, 6) > 30
    assert run.worst(10.1) < (0.3 if markers == 2 else 1.0)


@both_modes
def test_the_covariance_matches_the_errors(mode):
    means = []
    for seed in range(4):
        run = Run(*recording(seed=seed), gain_mode=mode)
        errors = batch.log(batch.multiply(run.quats, batch.inverse(run.truths)))
        covariances = np.reshape([item.covariance for item in run.estimates], (-1, 3, 3))
        scaled = np.linalg.solve(covariances, errors[..., None])[..., 0]
        means.append(np.sum(errors * scaled, axis=1)[600:].mean())
    assert 1.5 < np.mean(means) < 4.5


@both_modes
def test_heading_variance_grows_with_no_marker(mode):
    sensors, events = recording()
    run = Run(sensors, change(events, LINE_OF_SIGHT, keep(), 6), gain_mode=mode)
    heading = [run.estimates[200 * second].covariance[8] for second in range(6, 14)]
    assert np.all(np.diff(heading) > 0) and heading[-1] > 5 * heading[0]
    assert run.pipeline.status()["heading"] == "unobserved"


def test_gravity_alone_gives_tilt_and_says_that_heading_is_unobserved():
    sensors, events = recording(duration=25.0, gyro_bias=(0.01, 0.03, -0.02))
    run = Run(sensors, drop(events, LINE_OF_SIGHT, TF, TF_STATIC))
    assert run.worst_tilt(15) < 3.0 and run.estimates[-1].covariance[8] > 1.0
    assert "heading is unobserved" in run.pipeline.observer_status.waiting_for()


def test_a_scrambled_mocap_attitude_changes_nothing():
    sensors, events = recording()
    generator = np.random.default_rng(6)
    scrambled = change_body(
        events, "rig", lambda t: t._replace(quat_xyzw=(*generator.normal(size=4),))
    )
    assert np.array_equal(Run(sensors, scrambled).quats, clean().quats)


def test_static_transforms_may_come_after_the_first_image(tmp_path):
    sensors, events = recording(room=True, markers=24, duration=3.0)
    static, *others = events
    first = next(index for index, event in enumerate(others) if event.topic == LINE_OF_SIGHT)
    others.insert(first + 1, static)
    run = Run(sensors, others, marker_map=map_file(sensors, tmp_path), position_source="markers")
    assert static.topic == TF_STATIC and not run.problems


def test_the_mounting_may_be_a_parameter():
    sensors, events = recording()
    untied = drop(events, TF_STATIC)
    assert (
        "camera_rotation_xyzw"
        in Run(sensors, untied, body_frame="rig").problems["mounting_unknown"]
    )
    assert (
        Run(sensors, untied, body_frame="rig", camera_rotation_xyzw=QUAT_IMU_CAMERA).worst() < 0.3
    )


def test_the_verdict_is_exact_about_its_reach():
    def verdict(events=None, **parameters):
        sensors, still = recording(motion=0.02, markers=6, duration=8.0)
        return Run(
            sensors, events(still) if events else still, k_r=3, k_gamma=2, **parameters
        ).pipeline.status()["theorem 1"]

    assert verdict(bias_bound=0.4).startswith("certified for initial errors up to")
    assert "riccati gains are outside" in verdict(gain_mode="riccati")
    assert "k_gamma 2 is not above" in verdict(bias_bound=3)
    assert "making G jump" in verdict(lambda e: change(e, LINE_OF_SIGHT, keep(1, 2, 3, 4, 5), 4))
    assert "degenerate" in verdict(lambda e: change(e, LINE_OF_SIGHT, lambda _: None, 3, 5))
