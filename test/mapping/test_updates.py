"""`update_map` on simulated drives and walks, and on Gazebo's second day."""

from math import dist

import numpy as np
import pytest
from endurance import ROBOT
from map_updates import WHEELS, carried, draw_building, mapped, with_false_ids
from recordings import alignment
from simulated import change, recording

from so3_observer.fusion.aiding.markers.learning import LearningLandmarks
from so3_observer.fusion.aiding.markers.views import MAX_VIEWS
from so3_observer.geometry import so3
from so3_observer.mapping import candidates, updater
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.simulation.sensors import LINE_OF_SIGHT, TF, Sensors
from so3_observer.storage.marker_map import read_marker_map

DRIVE = ROBOT | {"duration": 32.0}  # past the markers 1 to 4
WALK = {"duration": 15.0, "markers": 6, "imu_rate": 100.0, "camera_rate": 10.0}
SENSORS, EVENTS = recording(**DRIVE)
TRUE = SENSORS.scene.marker_map()
SIZE = {"new_marker_size": 0.25}


@pytest.fixture
def added(monkeypatch):
    """The ids that have entered the filter, in order."""
    ids, add = [], LearningLandmarks.add
    monkeypatch.setattr(
        LearningLandmarks, "add", lambda *given: (ids.append(given[1]), add(*given))
    )
    return ids


def without(marker_id):
    return {id_: item for id_, item in TRUE.items() if id_ != marker_id}


def displaced(true, marker_id, shift, turn=0.0):
    position, quat, *_ = item = true[marker_id]
    quat = so3.multiply(so3.exp((0.0, 0.0, turn)), quat)
    return true | {marker_id: item._replace(position=so3.add(position, shift), quat_xyzw=quat)}


def changed(found):
    return [id_ for id_, item in sorted(found.markers.items()) if item.sigma]


def is_honest(found, true, metres):
    ids = changed(found)
    return found.errors(true, ids).max() < metres and found.nees(true, ids) < 12.0


def test_a_new_marker_enters_and_the_given_ones_stay():
    found = mapped(EVENTS, without(3), **WHEELS)
    assert changed(found) == [3] and is_honest(found, TRUE, 0.05) and not found.complaints()
    assert so3.distance(found.markers[3].quat_xyzw, TRUE[3].quat_xyzw) < 0.03
    assert found.markers[3].size == 0.25
    for id_, item in without(3).items():
        assert np.allclose(np.hstack(found.markers[id_][:3]), np.hstack(item[:3]), atol=1e-6)
    status = found.pipeline.status()
    assert status["map: new"].startswith("3 (sigma 0.0") and status["map: moved"] == "none"


@pytest.mark.parametrize(("shift", "turn"), [((0.2, 0.1, 0.0), 0.0), (so3.ZERO, 0.3)])
def test_a_moved_marker_is_placed_again(shift, turn):
    found = mapped(EVENTS, displaced(TRUE, 2, shift, turn), **WHEELS)
    assert changed(found) == [2] and is_honest(found, TRUE, 0.05) and not found.complaints()
    assert so3.distance(found.markers[2].quat_xyzw, TRUE[2].quat_xyzw) < 0.03
    metres, degrees = map(float, found.pipeline.status()["map: moved"].split()[2:6:3])
    assert metres == pytest.approx(so3.norm(shift), abs=0.03)
    assert degrees == pytest.approx(np.degrees(turn), abs=2.0)


@pytest.mark.parametrize("shift", [0.2, 1.0])
def test_a_marker_that_has_moved_in_a_crowd_is_placed_again(shift):
    sensors, events = recording(**WALK | {"markers": 12, "mocap": False})
    true = sensors.scene.marker_map()
    found = mapped(events, displaced(true, 3, (0.0, shift, 0.0)))
    assert changed(found) == [3] and is_honest(found, true, 0.03)
    assert found.pipeline.status()["suspect markers"] == "none"


def with_motion(motion, **settings):
    """Return the events of a drive on which marker 3 is displaced by a function of time."""
    scene = Scene(SceneSettings(**DRIVE | settings))
    still, third = scene.marker_positions, np.eye(len(TRUE))[2, :, None]
    scene.marker_positions = lambda time: still(time) + third * motion(time)
    return Sensors(scene)


@pytest.mark.parametrize(
    "motion",
    [
        lambda time: np.sin(0.9 * time) * np.array((0.1, 0.1, 0.0)),
        lambda time: (time - 16.0) * np.array((0.1, -0.1, 0.0)),
        lambda time: SENSORS.scene.position(time + 3.0) - np.add(TRUE[3].position, (0, 0, -0.3)),
    ],
    ids=["sways", "crosses", "leads the way"],
)
def test_a_marker_that_moves_never_enters(motion, added):
    found = mapped(with_motion(motion), without(3), **WHEELS)
    assert found.pipeline.status()["map: refused"].startswith("3 (")
    assert added == []


def test_a_marker_that_walks_off_leaves_the_map_and_drags_nothing(added):
    events = with_motion(lambda time: max(time - 17.0, 0.0) * np.array((0.0, 0.5, 0.0)))
    found = mapped(events, without(3), **WHEELS)
    assert added == [3] and changed(found) == []
    assert found.pipeline.status()["map: refused"] == "3 (moves)"
    assert set(found.complaints()) <= {"outlier"}


@pytest.mark.long
@pytest.mark.parametrize(("seed", "time", "lost"), [(0, 160.0, 3.0), (3, 121.0, 1.5)])
def test_a_short_carry_is_not_taken_for_markers_that_have_all_moved(seed, time, lost):
    """It is about a metre and under 10 degrees, so each marker alone could have moved as much."""
    scene = Scene(SceneSettings(seed=seed, **DRIVE | {"duration": time + 85.0}))
    true = scene.marker_map()
    found = mapped(carried(Sensors(scene), time, lost), {1: true[1]}, **WHEELS)
    assert 1 not in changed(found) and len(changed(found)) >= 6 and is_honest(found, true, 0.1)


@pytest.mark.long
def test_a_kidnap_on_the_first_lap_spoils_no_marker_and_blames_none():
    events = Sensors(Scene(SceneSettings(**DRIVE | {"duration": 130.0})))
    found = mapped(carried(events, 50.0, 30.0), {}, **WHEELS, **SIZE)
    assert len(changed(found)) >= 7 and is_honest(found, TRUE, 0.2)
    assert found.pipeline.status()["map: refused"] == "none"


@pytest.mark.parametrize("size", [0.2, 0.32])
def test_a_wrong_size_is_named(size):
    found = mapped(EVENTS, without(3), **WHEELS, new_marker_size=size)
    text = found.pipeline.problems()["new_marker_size"].text
    assert changed(found) == [] and float(text.split()[3]) == pytest.approx(0.25, abs=0.02)


def test_false_ids_change_nothing():
    found = mapped(with_false_ids(EVENTS, share=0.2), TRUE, **WHEELS)
    assert found.markers.keys() == TRUE.keys() and "map_updated" not in found.pipeline.problems()


@pytest.mark.parametrize("order", [(0, 0, 0, 0), (0, 0, 1, 1), (3, 2, 1, 0), (0, 2, 1, 3)])
@pytest.mark.parametrize("wheels", [WHEELS, {}])
def test_corners_that_are_no_square_end_nothing(order, wheels):
    def spoil(seen):
        return seen._replace(corners={i: [c[at] for at in order] for i, c in seen.corners.items()})

    events = change(EVENTS[:1500], LINE_OF_SIGHT, spoil)
    assert mapped(events, {}, **wheels, **SIZE).markers == {}


def test_with_no_map_the_start_is_the_origin():
    found = mapped(EVENTS, {}, **WHEELS, **SIZE)
    assert changed(found) == [1, 2, 3, 4, 5] and is_honest(found, TRUE, 0.2)
    assert not found.complaints()


@pytest.mark.parametrize("ids", [(), (3,)])
@pytest.mark.parametrize("mocap", [False, True])
def test_in_a_hand_with_and_without_a_mocap(mocap, ids):
    sensors, events = recording(**WALK, mocap=mocap)
    events = change(events, TF, lambda transforms: transforms[:1])  # only the rig's
    true = sensors.scene.marker_map()
    found = mapped(events, {id_: true[id_] for id_ in ids}, **SIZE)
    assert len(changed(found)) >= 4 and alignment(found.markers, true)[2] < 0.03
    assert not (mocap or ids) or is_honest(found, true, 0.05)


def test_a_size_that_nothing_gives_is_said_to_be_assumed():
    events = recording(**DRIVE | {"marker_size": 0.15, "duration": 12.0})[1]
    assert mapped(events, {}, **WHEELS).complaints() == ["size_assumed"]


def test_the_world_may_have_another_up_and_the_markers_other_axes():
    quat_world_up, turn = so3.exp((-0.5 * np.pi, 0.0, 0.0)), so3.exp((0.0, 0.0, np.pi))
    true = {
        id_: item._replace(
            position=so3.rotate(quat_world_up, item.position),
            quat_xyzw=so3.multiply(so3.multiply(quat_world_up, item.quat_xyzw), turn),
        )
        for id_, item in TRUE.items()
    }
    given = {id_: item for id_, item in true.items() if id_ != 3}
    found = mapped(EVENTS, given, **WHEELS, world_up="+y", marker_axes="-x,-y,z")
    assert changed(found) == [3] and is_honest(found, true, 0.05)
    for id_ in (2, 3):
        assert so3.distance(found.markers[id_].quat_xyzw, true[id_].quat_xyzw) < 0.03


@pytest.mark.long
def test_a_loop_corrects_the_markers_that_have_left_the_state():
    """Of 24 markers, the first half are parked when the loop closes."""
    events = recording(**DRIVE | {"markers": 24, "block": 1.5, "duration": 112.0})
    true = events[0].scene.marker_map()
    before, after = (
        mapped([e for e in events[1] if e.arrival_ns < end], {1: true[1]}, **WHEELS)
        for end in (events[0].start_ns + 90e9, np.inf)
    )
    assert after.markers[9].sigma < 0.9 * before.markers[9].sigma and is_honest(after, true, 0.2)
    names = [block.name for block in after.pipeline.observer.filter.state.blocks]
    assert (
        sum(name.startswith("marker") for name in names) == MAX_VIEWS and len(after.markers) == 24
    )


def test_a_marker_that_enters_close_by_does_not_throw_an_uncertain_pose(monkeypatch):
    """The rig and the marker share an error of 35 cm, which an iterated update must keep in."""
    monkeypatch.setattr(candidates, "SIZE_TOLERANCE", 0.0)
    monkeypatch.setattr(candidates, "FAIR_PARALLAX", 2.5)
    rig = draw_building(6, duration=25.0)
    true = rig.scene.marker_map()
    found = mapped(rig.events, {1: true[1]}, **WHEELS)
    assert changed(found) == [3] and is_honest(found, true, 0.6) and not found.complaints()


def test_beyond_the_limit_the_oldest_markers_stay_as_they_are(monkeypatch):
    monkeypatch.setattr(updater, "MAX_KEPT", 2)
    early, late = (mapped(EVENTS[:end], {1: TRUE[1]}, **WHEELS) for end in (-400, None))
    assert len(late.pipeline.observer.filter.markers.landmarks.kept) == 2
    assert late.markers[2] == early.markers[2] and late.markers[4] != early.markers[4]
    assert changed(late) == [2, 3, 4, 5] and is_honest(late, TRUE, 0.2)


def test_given_markers_far_from_new_ones_are_not_kept():
    sensors, events = recording(**DRIVE | {"markers": 40})
    found = mapped(events, sensors.scene.marker_map(), **WHEELS)
    assert len(found.pipeline.observer.filter.gate.markers) > MAX_VIEWS and changed(found) == []
    assert len(found.pipeline.observer.filter.markers.landmarks.kept) == MAX_VIEWS


@pytest.mark.long
@pytest.mark.parametrize("seed", [6, 20])
def test_three_laps_from_one_marker(seed):
    rig = draw_building(seed)
    true = rig.scene.marker_map()
    found = mapped(rig.events, {1: true[1]}, **WHEELS)
    assert found.markers.keys() == true.keys() and is_honest(found, true, 0.15)
    assert max(item.sigma or 0.0 for item in found.markers.values()) < 0.08
    assert not found.complaints()


@pytest.mark.long
def test_the_second_day_in_the_warehouse(shared, cli, tmp_path):
    first = shared / "warehouse/survey/true_map.yaml"
    words = ("-p", f"marker_map:={first}", "-p", "odometry_topic:=/odom", "-p", "update_map:=true")
    printed = cli("replay", shared / "warehouse/day2", *words, "--out", tmp_path, "--no-report")
    found, given = read_marker_map(tmp_path / "map.yaml"), read_marker_map(first)
    true = read_marker_map(shared / "warehouse/day2/true_map.yaml")
    assert all(dist(found[id_].position, true[id_].position) < 0.06 for id_ in (3, 5, 7, 8))
    assert so3.distance(found[5].quat_xyzw, true[5].quat_xyzw) < np.radians(4.0)
    assert [found[id_][::2] for id_ in (1, 2, 4, 6)] == [given[id_][::2] for id_ in (1, 2, 4, 6)]
    assert "Good: " in printed and "3 (by 0.2" in printed
