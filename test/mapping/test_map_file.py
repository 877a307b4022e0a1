"""Saving the updated map, reading a map again, and the warning without `update_map`."""

import os

import numpy as np
import pytest
from endurance import ROBOT
from simulated import Run, recording, seconds

from so3_observer.errors import InputError
from so3_observer.geometry import so3
from so3_observer.mapping.map_file import MapFile
from so3_observer.simulation.sensors import feed
from so3_observer.stages.pipeline import Pipeline
from so3_observer.storage.marker_map import (
    Marker,
    as_json,
    format_marker_map,
    from_json,
    read_marker_map,
)

SENSORS, EVENTS = recording(**ROBOT | {"duration": 16.0})
TRUE = SENSORS.scene.marker_map()
NEW = Marker((1.0, 2.0, 3.0), (0.0, 0.0, 0.0, 1.0), 0.2, 0.01, 0.02)


@pytest.fixture
def given(tmp_path):
    (path := tmp_path / "given.yaml").write_text(format_marker_map({1: TRUE[1]}, "by tape"))
    return path


def opened(given, output):
    pipeline = Pipeline({"update_map": True, "marker_map": str(given), "map_output": str(output)})
    markers = pipeline.positions.markers
    return MapFile(pipeline.observer.settings, markers), markers


def test_the_given_map_is_replaced_only_if_it_is_named_and_has_changed(given, tmp_path):
    text, (file, markers) = given.read_text(), opened(given, tmp_path / "new/map.yaml")
    markers.put(9, NEW)
    file.save()
    assert read_marker_map(tmp_path / "new/map.yaml")[9] == NEW and given.read_text() == text
    (link := tmp_path / "link.yaml").symlink_to(given)
    file, markers = opened(given, link)
    assert "left as it is" in file.save() and given.read_text() == text
    for marker, ids in ((NEW, {1, 9}), (None, {1})):
        markers.put(9, marker)
        file.save()
        assert read_marker_map(given).keys() == ids and link.is_symlink()


def test_a_run_that_has_learnt_nothing_leaves_an_earlier_runs_map(given, tmp_path):
    file, markers = opened(given, tmp_path / "map.yaml")
    assert file.is_due() and not file.is_other_map
    markers.put(9, NEW)
    file.save()
    file, markers = opened(given, tmp_path / "map.yaml")
    assert file.is_other_map and not file.is_due()
    markers.put(8, NEW)
    assert file.is_due()


def test_a_map_that_is_yet_to_be_saved_need_not_exist(tmp_path):
    file, markers = opened(*[tmp_path / "map.yaml"] * 2)
    with pytest.raises(InputError, match="no marker has been placed"):
        file.save()
    markers.put(9, NEW)
    assert "saved 1 marker" in file.save()
    with pytest.raises(InputError, match="cannot be read"):
        opened(tmp_path / "typo.yaml", tmp_path / "map.yaml")


def test_nobodys_work_is_overwritten(given, tmp_path):
    (notes := tmp_path / "notes.yaml").write_text("milk: 2\n")
    for output in (notes, tmp_path):
        with pytest.raises(InputError, match="map_output must be a marker map"):
            opened(given, output)
    file, markers = opened(given, given)
    markers.put(9, NEW)
    given.write_text(edited := format_marker_map(TRUE))
    for name in ("given.updated-1.yaml", "given.updated-2.yaml"):
        assert "has been changed" in file.save() and given.read_text() == edited
        assert 9 in read_marker_map(tmp_path / name)


def test_a_failed_save_leaves_the_old_file_whole(given, monkeypatch):
    text, (file, markers) = given.read_text(), opened(given, given)
    markers.put(9, NEW)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match=r"given\.yaml: No space"):
        file.save()
    assert given.read_text() == text and list(given.parent.iterdir()) == [given]


@pytest.mark.parametrize("update_map", [False, True])
def test_another_map_is_taken_without_losing_the_pose(given, update_map):
    parameters = {"marker_map": str(given), "odometry_topic": "odom", "update_map": update_map}
    pipeline, texts, estimates = Pipeline(parameters), ["markers: [", format_marker_map(TRUE)], []
    for event in EVENTS:
        if texts and seconds(event) > 16.0 - 3.0 * len(texts):
            given.write_text(texts.pop(0))
            if texts:
                with pytest.raises(InputError, match="cannot be read as YAML"):
                    pipeline.observer.reload_map()
                assert 1 in pipeline.positions.markers.map
            else:
                pipeline.observer.reload_map()
        estimates += filter(None, [feed(pipeline, event)])
    assert all(item.position for item in estimates[100:])
    assert estimates[-1].position == pytest.approx(SENSORS.scene.position(16.0), abs=0.05)
    assert pipeline.observer.filter.gate.markers[3].seen and "restart" not in pipeline.problems()


def test_a_mended_map_gets_a_fresh_verdict_and_one_marker_is_its_origin_again(given):
    turn = so3.exp((0.0, 0.0, np.pi))
    sensors, events = recording(markers=6, mocap=False, imu_rate=100.0, camera_rate=10.0)
    true = sensors.scene.marker_map()
    turned = {id_: m._replace(quat_xyzw=so3.multiply(m.quat_xyzw, turn)) for id_, m in true.items()}
    given.write_text(format_marker_map(turned))
    pipeline = Run(sensors, events[:1200], marker_map=str(given), update_map=True).pipeline
    assert "marker_axes" in pipeline.problems()
    given.write_text(format_marker_map({3: true[3]}))
    pipeline.observer.reload_map()
    for event in events[1200:]:
        feed(pipeline, event)
    assert "marker_axes" not in pipeline.problems() and len(pipeline.positions.markers.map) > 1
    assert pipeline.observer.filter.markers.landmarks.origin == 3


def test_replay_writes_the_map_and_never_over_its_input(given, cli, bag_of, tmp_path):
    words = ("replay", bag_of(EVENTS), "-p", "odometry_topic:=/odom", "--out", tmp_path / "out")
    printed = cli(*words, "-p", f"marker_map:={given}", "--no-report")
    assert "markers 2, 3 are unknown" in printed and "update_map" in printed
    out = tmp_path / "out/map.yaml"
    assert not out.exists()
    printed = cli(*words, "-p", f"marker_map:={given}", "-p", "update_map:=true")
    assert 2 in read_marker_map(out) and "unknown_marker" not in printed
    assert "<th>map: new<td>2 (sigma" in (tmp_path / "out/report.html").read_text()
    assert "is an input" in cli(
        *words, "-p", f"marker_map:={out}", "-p", "update_map:=true", code=1
    )
    out.write_text(format_marker_map(TRUE, "a survey"))
    assert "is no updated map" in cli(*words, "-p", "update_map:=true", code=1)


def test_the_map_on_its_topic():
    markers = {1: NEW, 2: Marker((1.0, 0.0, 0.0))}
    assert from_json(as_json(markers)) == markers
    for text in ("", "[1]", '{"1": [NaN, 0, 0]}', '{"a": [0, 0, 0]}', "[" * 100_000):
        with pytest.raises(InputError):
            from_json(text)


def test_the_papers_law_alone_cannot_update_a_map():
    with pytest.raises(InputError, match="update_map needs the accelerometer"):
        Pipeline({"update_map": True, "smooth_gravity": False})
