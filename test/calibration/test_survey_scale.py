"""A survey's scale and sigmas, taped distances, and kept markers, on a simulated robot's lap."""

from math import dist

import numpy as np
import pytest
from recordings import alignment, scale_error
from simulated import change, drop, figure, recording

from so3_observer.geometry import batch, so3
from so3_observer.simulation.sensors import IMU, LINE_OF_SIGHT, ODOMETRY
from so3_observer.storage.marker_map import Marker, format_marker_map, read_marker_map

LAP = {"robot": "differential", "markers": 6, "duration": 80.0}
SENSORS, EVENTS = recording(**LAP, imu_rate=50.0, camera_rate=4.0, gyro_bias=(0.01, -0.02, 0.01))
TRUE = SENSORS.scene.marker_map()
WHEELS = ("-p", "odometry_topic:=/odom")


@pytest.fixture
def survey(cli, bag_of, tmp_path):
    def run(*words, events=EVENTS, size=0.25, kept=None, wheels=WHEELS, code=0):
        bag, out = bag_of(events, f"bag{len(list(tmp_path.iterdir()))}"), tmp_path / "map.yaml"
        if kept:
            (tmp_path / "kept.yaml").write_text(format_marker_map(kept))
            words += ("--extend", tmp_path / "kept.yaml")
        printed = cli("survey", bag, "--size", size, "--out", out, *wheels, *words, code=code)
        return printed, None if code else read_marker_map(out)

    return run


def tape(first, second, error=0.0):
    return "--distance", first, second, dist(TRUE[first].position, TRUE[second].position) + error


def is_quiet(printed):
    return "Good: " in printed and "warning" not in printed


def worst_sigmas(found, true=TRUE):
    rotation, shift, _ = alignment(found, true)
    return max(
        dist(rotation @ m.position + shift, true[i].position) / m.sigma for i, m in found.items()
    )


def inset(angle):
    """Return the events with each marker's edges moved inward, as by a detector of outlines."""

    def moved(rays):
        rays = np.array(rays)
        ahead, behind = (batch.unit(np.roll(rays, shift, axis=0) - rays) for shift in (-1, 1))
        sines = np.linalg.norm(np.cross(ahead, behind), axis=1, keepdims=True)
        return batch.unit(rays + angle * (ahead + behind) / sines).tolist()

    def apply(seen):
        return seen._replace(corners={id_: moved(rays) for id_, rays in seen.corners.items()})

    return change(EVENTS, LINE_OF_SIGHT, apply)


def test_the_whole_inset_of_an_outline_is_told_from_the_scale(survey):
    printed, found = survey(events=inset(0.001))  # It makes the usual view 3% too small.
    assert is_quiet(printed) and abs(scale_error(found, TRUE)) < 0.01


def test_the_sigmas_cover_a_print_that_is_a_little_off_and_a_tape_mends_it(survey):
    printed, plain = survey(size=0.2525)
    assert is_quiet(printed) and "from the markers' size (sigma" in printed
    assert scale_error(plain, TRUE) > 0.006 and worst_sigmas(plain) < 3.0
    printed, taped = survey(*tape(1, 4), *tape(2, 5), size=0.2525)
    assert is_quiet(printed) and abs(scale_error(taped, TRUE)) < 0.003 and worst_sigmas(taped) < 3.0
    assert figure(printed, "by which the markers are") == pytest.approx(-1.0, abs=0.5)


@pytest.mark.long
def test_the_rulers_that_disagree_are_named_with_how_much(survey):
    printed, _ = survey(size=0.23)
    assert "the wheels and the markers' size disagree by +" in printed
    printed, found = survey(*tape(1, 4), size=0.23)
    assert "Not good" in printed and "disagrees with the tape" in printed
    assert figure(printed, "the markers' size is") == pytest.approx(0.25, abs=0.002)
    assert "by the given size" in printed and abs(scale_error(found, TRUE)) < 0.005


@pytest.mark.long
def test_wheels_that_contradict_the_size_leave_the_map_in_doubt_until_it_is_taped(survey):
    def too_far(sample):
        return sample._replace(pose=(so3.scaled(sample.pose[0], 1.15), sample.pose[1]))

    events = list(change(EVENTS, ODOMETRY, too_far))
    printed, _ = survey(events=events)
    assert "Not good" in printed and "the wheels contradict their size" in printed
    printed, _ = survey(*tape(1, 4), events=events)
    assert "Good: " in printed and "the wheels and the tape disagree by +1" in printed


def test_a_wrong_tape_is_named_and_bends_nothing(survey):
    printed, found = survey(*tape(1, 4), *tape(2, 5, 0.5), *tape(3, 6))
    assert printed.count("warning") == 1 and "warning: --distance 2 5 " in printed
    assert "Not good" in printed and alignment(found, TRUE)[2] < 0.04


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("--distance", 1, 4, 1250), "in metres"),
        (("--distance", 1, 44, 5), "marker 44 was not seen"),
        (("--distance", 1, 1, 5), "two markers"),
        (("--distance", 5.2, 1, 4), "two markers"),
        (("--distance", 1, 4, "nan"), "finite number"),
        (("--distance", 1, 4, -3), "two markers"),
        (("--redo", 3), "goes with --extend"),
    ],
)
def test_bad_options_are_refused(words, cause, survey, tmp_path):
    assert cause in survey(*words, code=1)[0] and not (tmp_path / "map.yaml").exists()


def displaced(marker, shift=so3.ZERO, turn=so3.ZERO):
    quat = so3.multiply(so3.exp(turn), marker.quat_xyzw)
    return marker._replace(position=so3.add(marker.position, shift), quat_xyzw=quat)


@pytest.mark.parametrize("ids", [(1, 4), tuple(TRUE)])
def test_markers_that_were_placed_by_tape_and_eye_are_not_blamed(ids, survey):
    random = np.random.default_rng(len(ids))
    errors = {id_: random.normal(0.0, 0.015, (2, 3)).tolist() for id_ in ids}
    printed, found = survey(kept={id_: displaced(TRUE[id_], *errors[id_]) for id_ in ids})
    assert is_quiet(printed) and len(found) == 6 and alignment(found, TRUE)[2] < 0.06


def test_kept_markers_that_have_moved_are_named_and_then_measured_afresh(survey, tmp_path):
    old = TRUE | {3: displaced(TRUE[3], (0.2, 0.15, 0.0)), 5: displaced(TRUE[5], turn=(0, 0, 0.2))}
    printed, found = survey(kept=old)
    assert found == (before := read_marker_map(tmp_path / "kept.yaml"))
    assert printed.count("warning") == 2 and "Not good" in printed and "--redo 3 5" in printed
    assert figure(printed, "marker 3 has moved by") == pytest.approx(0.25, abs=0.05)
    printed, found = survey("--redo", 3, 5, kept=old)
    assert is_quiet(printed) and all(found[id_] == before[id_] for id_ in (1, 2, 4, 6))
    assert dist(found[3].position, TRUE[3].position) < 0.05
    assert so3.distance(found[5].quat_xyzw, TRUE[5].quat_xyzw) < 0.03


@pytest.mark.long
def test_a_move_is_found_within_the_sigmas_that_a_map_owes_to_its_scale(survey):
    old = {
        id_: item._replace(position=so3.scaled(item.position, 1.008), sigma=0.08, angle_sigma=0.04)
        for id_, item in TRUE.items()
    }
    printed, _ = survey(kept=old | {5: displaced(old[5], (0.2, 0.15, 0.0))})
    assert printed.count("warning") == 1 and "`--redo 5`" in printed


@pytest.mark.long
def test_of_two_kept_markers_that_disagree_both_are_named(survey):
    printed, _ = survey(kept={1: TRUE[1], 4: displaced(TRUE[4], turn=(0.0, 0.0, 0.4))})
    assert "marker 4 has moved" in printed and "unless marker 1 has" in printed
    assert "some of the kept markers 1, 4 have moved" in printed


def test_a_kept_marker_needs_no_size_and_may_be_a_centre(survey):
    centre = Marker(so3.add(TRUE[2].position, (0.5, 0.0, 0.0)))
    kept = {id_: TRUE[id_]._replace(size=None) for id_ in (1, 4)} | {2: centre}
    printed, found = survey(kept=kept | {5: Marker(TRUE[5].position)})
    assert printed.count("warning") == 1 and "marker 2 has moved" in printed and len(found) == 6


@pytest.mark.long
def test_a_tape_that_disagrees_with_a_kept_map_puts_both_in_doubt(survey):
    old = {id_: m._replace(position=so3.scaled(m.position, 1.02)) for id_, m in TRUE.items()}
    printed, _ = survey(*tape(1, 4), kept=old)
    assert "Not good" in printed and "if it is right, their map is not" in printed


@pytest.mark.long
def test_a_marker_that_cannot_be_redone_stays(survey):
    old = {1: TRUE[1], 9: TRUE[2]}
    printed, found = survey("--redo", 9, kept=old)
    assert 9 in found and "9 could not be measured afresh" in printed
    assert "the map has only 1, 9" in survey("--redo", 8, kept=old, code=1)[0]
    assert "no marker to give the frame" in survey("--redo", 1, 9, kept=old, code=1)[0]


@pytest.mark.parametrize("on_tf", [False, True])
def test_with_no_imu_the_wheels_carry_the_path(on_tf, survey):
    events = drop(EVENTS, IMU, *[ODOMETRY] * on_tf)
    printed, found = survey(events=events, wheels=("-p", "odom_frame:=odom") if on_tf else WHEELS)
    assert "pictures, odometry" in printed and "level by the floor" in printed
    assert "warning" not in printed and len(found) == 6
    assert alignment(found, TRUE)[2] < 0.25 and worst_sigmas(found) < 3.0


def test_the_warehouse_from_its_images(shared, cli, tmp_path):
    """Gazebo's lens is sound, and its camera is 1.76 degrees from TF."""
    drive, out = shared / "warehouse/survey", tmp_path / "map.yaml"
    words = ("--size", 0.16, *WHEELS, "--out", out, "--calibrate", tmp_path / "rig.yaml")
    printed = cli("survey", drive, *words)
    found, true = read_marker_map(out), read_marker_map(drive / "true_map.yaml")
    assert "Good: " in printed and "intrinsics" not in printed and "so that is kept" not in printed
    assert alignment(found, true)[2] < 0.05 and abs(scale_error(found, true)) < 0.01
    assert worst_sigmas(found, true) < 3.0


@pytest.mark.long
def test_noisy_stretches_do_not_lose_sound_markers(shared, cli, tmp_path):
    words = ("--size", 0.15, "--out", tmp_path / "map.yaml", "--calibrate", tmp_path / "rig.yaml")
    printed = cli("survey", shared / "faults/survey-drops-markers", *words)
    assert is_quiet(printed) and len(read_marker_map(tmp_path / "map.yaml")) == 12
