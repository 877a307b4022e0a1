"""Short versions of benchmarks/endurance.py, and the mirror pose of one marker. All simulated."""

import endurance
import numpy as np
import pytest
from endurance import ROBOT, one_marker
from simulated import Run, change, map_file, seconds

from so3_observer.fusion.aiding.markers.views import MarkerFrame, MarkerView
from so3_observer.fusion.core import Filter
from so3_observer.geometry import so3
from so3_observer.messages.poses import PoseGuess
from so3_observer.messages.records import Transform
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.simulation.sensors import LINE_OF_SIGHT, START_NS, Sensors, feed
from so3_observer.stages.pipeline import Pipeline


@pytest.mark.parametrize("seed", range(6))
def test_a_start_before_one_marker_is_honest_and_blames_nothing(seed):
    errors = endurance.start(seed)
    assert not errors.beyond().any() and errors.problems == []
    assert errors.during(1.0, 10.0).turn_sigmas.max() < 40.0  # It has a heading from the first.


@pytest.mark.parametrize("name", endurance.LONG_RUNS)
@pytest.mark.long
def test_nothing_creeps(name):
    """Where the motion shows nothing, neither the error grows nor the sigma shrinks."""
    scene = Scene(SceneSettings(duration=200.0, **ROBOT | endurance.LONG_RUNS[name][1]))
    errors = endurance.run(scene)
    first, last = errors.during(20.0, 50.0).sizes(), errors.during(170.0, 200.0).sizes()
    assert last[0] < first[0] + last[1] and last[2] < first[2] + last[3]
    assert not errors.beyond().any() and (name == "driving" or last[1] > 0.9 * first[1])


@pytest.mark.long
def test_the_estimates_jitter_at_rest_is_not_taken_for_motion():
    """Nothing shows the mounting, so its walk adds to the sigma and the attitude stays."""
    settings = ROBOT | endurance.LONG_RUNS["parked, no wheels"][1]
    errors = endurance.run(Scene(SceneSettings(duration=600.0, **settings)))
    first, last = errors.during(30.0, 130.0), errors.during(500.0, 600.0)
    assert np.abs(last.turns.mean(axis=0) - first.turns.mean(axis=0)).max() < 0.07
    assert last.turn_sigmas[:, 2].mean() > 1.03 * first.turn_sigmas[:, 2].mean()


@pytest.mark.long
def test_a_knocked_camera_is_calibrated_again():
    errors = endurance.knock(60.0, 1)
    attitude, _, position, _ = errors.sizes()
    assert attitude < 0.5 and position < 0.04 and not errors.beyond().any()
    assert set(errors.problems) <= {"calibration_differs", "outlier"}


@pytest.mark.parametrize("slant", [0.1, 0.3, 0.57])
def test_wrong_guesses_and_a_kidnap_do_not_lock_on_the_mirror_pose(slant, tmp_path):
    """Until 15 s the robot is elsewhere. The second guess is the mirror of where it then lands."""
    parked = {"pause": 100.0, "duration": 40.0}
    scene, before = one_marker(0, slant, 3.0, **parked), one_marker(0, -slant, 2.5, **parked)
    before.centres += (0.0, 0.8, 0.0)
    elsewhere = iter([event.data for event in Sensors(before) if event.topic == LINE_OF_SIGHT])
    events = change(Sensors(scene), LINE_OF_SIGHT, lambda _: next(elsewhere), end=15.0)
    pipeline = Pipeline(
        {"marker_map": map_file(Sensors(scene), tmp_path), "odometry_topic": "odom"}
    )
    turn = so3.exp((0.0, 0.0, 2.0 * slant))
    place = scene.centres[0] - so3.rotate(turn, scene.centres[0])
    guesses, rows = [(2.0, (5.0, 3.0, 0.0), so3.IDENTITY), (6.0, place, turn)], []
    for event in events:
        if guesses and seconds(event) > guesses[0][0]:
            pose = Transform(0, "world", "", *guesses.pop(0)[1:])
            pipeline.observer.add_initial_pose(PoseGuess(pose, (0.25, 0.25, 0.0, 0.07)))
        if (estimate := feed(pipeline, event)) and seconds(event) > 21.0:
            truth = scene.attitude((estimate.stamp_ns - START_NS) / 1e9)
            rows.append((so3.distance(estimate.quat_xyzw, truth), estimate.covariance[8] ** 0.5))
    errors, sigmas = np.degrees(rows).T
    assert (errors < 3.0 * sigmas + 0.5).all() and errors[-1] < 5.0


@pytest.mark.parametrize("seed", range(3))
def test_a_guess_at_the_mirror_pose_is_overruled(seed, tmp_path):
    scene = one_marker(seed, 0.4, 2.5, pause=100.0, duration=15.0)
    pipeline = Pipeline(
        {"marker_map": map_file(Sensors(scene), tmp_path), "odometry_topic": "odom"}
    )
    turn = so3.exp((0.0, 0.0, 0.8))
    pose = Transform(0, "world", "", scene.centres[0] - so3.rotate(turn, scene.centres[0]), turn)
    pipeline.observer.add_initial_pose(PoseGuess(pose, (0.25, 0.25, 0.0, 0.07)))
    events = change(Sensors(scene), LINE_OF_SIGHT, lambda _: None, end=3.0)
    last = [estimate for event in events if (estimate := feed(pipeline, event))][-1]
    assert np.degrees(so3.distance(last.quat_xyzw, scene.attitude(15.0))) < 5.0


def test_brief_far_sightings_give_a_position(tmp_path):
    sensors = Sensors(one_marker(1, 0.5, 3.8, pause=100.0, duration=14.0))
    events = [
        event
        for event in sensors
        if event.topic != LINE_OF_SIGHT or (seconds(event) > 2.0 and seconds(event) % 3.0 < 0.7)
    ]
    run = Run(sensors, events, marker_map=map_file(sensors, tmp_path), odometry_topic="odom")
    assert run.worst_miss(13.0) < 0.5 and run.problems == {}


def test_many_passes_leave_no_random_walk_in_a_marker():
    """Else a change of the map's level takes out more than is there, and after hours it fails."""
    filter_ = Filter()
    filter_.update_gyro(0.0, so3.ZERO, (0.0, 0.0, so3.GRAVITY))
    filter_.estimate_position(True)
    frame = MarkerFrame(0.0, [MarkerView(1, (2.0, 0.0, 0.0), (1.0, 0.0, 0.0))])
    for time in range(0, 3000, 10):
        filter_.markers.changes.begin_passes(frame._replace(time=time), filter_.lock)
    (block,) = filter_.markers.landmarks.blocks(frame)
    assert filter_.state.marginal(block).diagonal() == pytest.approx(block.variances, rel=0.05)
