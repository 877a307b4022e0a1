"""A small sample of benchmarks/verdicts.py, and what the last lines say. All is simulated."""

import numpy as np
import pytest
import rigs
import verdicts
from simulated import Run, change, change_body, map_file, recording

from so3_observer.geometry import so3
from so3_observer.simulation.sensors import LINE_OF_SIGHT
from so3_observer.storage.marker_map import format_marker_map

SLOW = {"imu_rate": 100.0, "camera_rate": 15.0}


@pytest.mark.parametrize("seed", range(8))
def test_a_sound_scene_gets_no_blame(seed):
    assert verdicts.sound_scene(seed)[0] == []


@pytest.mark.long
@pytest.mark.parametrize("fault", verdicts.FAULTS, ids=lambda fault: fault.__name__)
def test_a_fault_is_named(fault):
    assert verdicts.faulty_scene(fault, 2)[0] == "named"


def test_whole_pixels_on_a_parked_rig_are_no_frozen_camera(tmp_path):
    sensors, events = recording(markers=1, motion=0.02, mocap=False, noise=0.3, **SLOW)

    def whole(ray):
        return so3.unit((round(400 * ray[0] / ray[2]), round(400 * ray[1] / ray[2]), 400))

    def coarse(seen):
        corners = {id_: list(map(whole, rays)) for id_, rays in seen.corners.items()}
        return seen._replace(
            corners=corners,
            vectors={i: so3.unit(np.sum(c, 0).tolist()) for i, c in corners.items()},
        )

    run = Run(
        sensors, change(events, LINE_OF_SIGHT, coarse), marker_map=map_file(sensors, tmp_path)
    )
    assert set(run.problems) <= {"outlier"}


@pytest.mark.parametrize("turn", [(0.0, 0.0, np.pi / 2), (np.pi / 2, 0.0, 0.0), (1.2092,) * 3])
def test_the_setting_that_is_named_mends_a_maps_convention(turn, tmp_path):
    sensors, events = recording(markers=12, mocap=False, **SLOW)
    markers = {
        id_: item._replace(quat_xyzw=so3.multiply(item.quat_xyzw, so3.exp(turn)))
        for id_, item in sensors.scene.marker_map().items()
    }
    (path := tmp_path / "map.yaml").write_text(format_marker_map(markers))
    run = Run(sensors, events, marker_map=str(path))
    setting = run.problems["marker_axes"].split("marker_axes:=")[1].split(".")[0]
    mended = Run(sensors, events, marker_map=str(path), marker_axes=setting)
    assert run.worst(12) < 1.5 and mended.worst() < 1.0 and mended.problems == {}


def test_offset_positions_are_set_aside_and_their_offset_is_given(tmp_path):
    sensors, events = recording(markers=12, **SLOW)
    events = change_body(
        events, "rig", lambda t: t._replace(translation=so3.add(t.translation, (0, 0, 0.8)))
    )
    run = Run(sensors, events, marker_map=map_file(sensors, tmp_path))
    assert float(run.problems["position_offset"].split(" z ")[1].split(")")[0]) == pytest.approx(
        0.8, abs=0.1
    )
    assert run.worst(9) < 1.0 and run.worst_miss(9) < 0.05 and "suspect_marker" not in run.problems


def test_a_run_with_no_heading_for_a_third_is_not_good(cli, bag_of, tmp_path):
    sensors, events = recording(markers=4, mocap=False, duration=24.0, **SLOW)
    late = bag_of(change(events, LINE_OF_SIGHT, lambda seen: seen._replace(vectors={}), end=10.0))
    given = ("-p", f"marker_map:={map_file(sensors, tmp_path)}")
    for printed in (
        cli("check", late, *given, code=1),
        cli("replay", late, *given, "--out", tmp_path / "out"),
    ):
        last = printed.splitlines()[-1]
        assert (
            last.startswith("Not good")
            and "no heading for 3" in last
            and "rom 3 s on" in last
            and "Next: start in view" in last
        )
    assert "Do not trust" in (tmp_path / "out/report.html").read_text()
    last = cli("check", bag_of(events, "whole"), *given).splitlines()[-1]
    assert (
        last.startswith("Good")
        and "a heading for 100% of the run" in last
        and "a position for" in last
    )


def test_good_to_is_measured_and_not_the_filters_own_sigma(tmp_path):
    """The map claims a millimetre, and is 4 cm off, so the sigma is too small."""
    rig = rigs.draw_lap(3, robot="differential", imu_rate=50.0, camera_rate=5.0, duration=40.0)
    rig.markers = {
        id_: item._replace(position=tuple(rig.random.normal(item.position, 0.04)), sigma=0.001)
        for id_, item in rig.markers.items()
    }
    run = rig.run()
    sigma = run.percentile(np.linalg.norm(run.sigmas, axis=1))
    assert run.coverage.position_error > max(1.3 * sigma, 0.5 * run.percentile(run.misses))


def test_a_robot_is_not_told_to_turn_about_all_axes(cli, bag_of, tmp_path):
    sensors, events = recording(robot="differential", markers=12, duration=20.0, **SLOW)
    words = ("-p", f"marker_map:={map_file(sensors, tmp_path)}", "--out", tmp_path / "rig.yaml")
    printed = cli("calibrate", bag_of(events), *words, "-p", "odometry_topic:=/odom")
    assert "does not determine" in printed and "axes" not in printed and "livelier" not in printed


def test_a_simulated_robot_and_its_unused_odometry(cli, tmp_path):
    bag, scene = (
        tmp_path / "drive",
        ("robot:=differential", "markers:=4", "render:=false", "duration:=15", "imu_rate:=50"),
    )
    printed = cli("simulate", "--out", bag, *[word for item in scene for word in ("-s", item)])
    given = ("-p", f"marker_map:={bag / 'true_map.yaml'}")
    assert "odometry_topic:=/odom" in printed
    assert "not used; -p odometry_topic:=/odom" in cli("check", bag, *given)
    assert "they read +" in cli("check", bag, *given, "-p", "odometry_topic:=/odom")


def test_a_survey_that_maps_few_of_its_markers_is_not_good(cli, bag_of, tmp_path):
    """No picture has the first marker with another."""
    events = recording(markers=4, mocap=False, duration=6.0, **SLOW)[1]

    def apart(seen):
        alone = seen.stamp_ns // 10**9 % 3 == 0
        return seen._replace(
            vectors={i: ray for i, ray in seen.vectors.items() if (i == 1) == alone}
        )

    bag = bag_of(e for e in change(events, LINE_OF_SIGHT, apart) if e.topic == LINE_OF_SIGHT)
    last = cli("survey", bag, "--size", 0.25, "--out", tmp_path / "map.yaml").splitlines()[-1]
    assert last.startswith("Not good") and "3 marker(s) of the 4 seen" in last
