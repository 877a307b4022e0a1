"""What rviz is sent of a simulated drive through corridors."""

from math import dist

import numpy as np
import pytest
from map_updates import WHEELS, mapped
from simulated import map_file, recording, seconds
from visualization_msgs.msg import Marker

from so3_observer.nodes.drawing import GREY, MAP_EVERY, RED, SUPPORTS, Drawing
from so3_observer.nodes.trail import MAX_POINTS, Trail
from so3_observer.simulation.sensors import LINE_OF_SIGHT, feed
from so3_observer.stages.pipeline import Pipeline

DRIVE = {"robot": "differential", "markers": 8, "duration": 45.0}
DRIVE |= {"imu_rate": 50.0, "camera_rate": 5.0, "gyro_bias": (0.01, -0.02, 0.01)}


def drawings(tmp_path, **parameters):
    """Return each second's shapes by namespace and id. No marker is seen from 15 s to 30 s."""
    sensors, events = recording(**DRIVE)
    pipeline = Pipeline({"marker_map": map_file(sensors, tmp_path), **parameters})
    drawing, drawn = Drawing(pipeline.observer), {}
    for event in events:
        if event.topic == LINE_OF_SIGHT and 15.0 < seconds(event) < 30.0:
            continue
        if (estimate := feed(pipeline, event)) and int(seconds(event)) not in drawn:
            drawn[int(seconds(event))] = {item[:2]: item for item in drawing.draw(estimate, "OK")}
    return drawn


def test_the_label_and_the_path_say_what_the_pose_rests_on(tmp_path):
    drawn = drawings(tmp_path, odometry_topic="odom")
    label, status = (drawn[25][name, 0].text for name in ("label", "status"))
    assert label.startswith("on wheels") and all("m, sigma" in text for text in (label, status))
    assert any(shapes["label", 0].text.startswith("on markers") for shapes in drawn.values())
    colours = set(drawn[44]["path", 0].colours)
    assert {SUPPORTS["markers"], SUPPORTS["wheels"]} <= colours


def test_a_lost_position_looks_less_certain_and_the_path_has_a_gap(tmp_path):
    drawn = drawings(tmp_path)
    before, lost = drawn[14], drawn[28]
    assert lost["label", 0].text == "position lost" and lost["label", 0].colour == RED
    assert lost["estimate", 0].colour == GREY and lost["uncertainty", 1].action == Marker.ADD
    assert lost["uncertainty", 1].scale[0] > 3.0 * max(before["uncertainty", 1].scale)
    points = drawn[44]["path", 0].points
    lines = [dist(*line) for line in zip(points[::2], points[1::2])]
    jumps = [dist(*pair) for pair in zip(points[1::2], points[2::2])]
    assert max(jumps) > 2.0 * max(lines)


def test_what_became_of_each_marker_is_shown_and_one_that_leaves_is_rubbed_out():
    sensors, events = recording(**DRIVE)
    true = sensors.scene.marker_map()
    given = {1: true[1], 2: true[2]._replace(position=np.add(true[2].position, 0.15)), 3: true[3]}
    pipeline = mapped(events[: len(events) // 2], given | {4: true[4]}, **WHEELS).pipeline
    pipeline.positions.markers.put(9, true[8]._replace(sigma=0.02))
    drawing = Drawing(pipeline.observer)
    labels = [item for item in drawing.draw(None, "OK") if item.name == "marker ids"]
    assert labels[0].text == "1" and labels[1].text.startswith("2 moved\nby 0.2")
    assert labels[-1].text == "9 new\nsigma 0.020 m" and len({item.colour for item in labels}) == 3
    pipeline.positions.markers.put(9, None)
    later = [item for _ in range(MAP_EVERY) for item in drawing.draw(None, "OK")]
    assert ("markers", len(labels) - 1) in [i[:2] for i in later if i.action == Marker.DELETE]


def test_the_trail_keeps_its_start_for_several_laps_in_bounded_memory():
    trail, angles = Trail(), np.linspace(0.0, 6.0 * np.pi, 20_000)
    for angle in angles:
        trail.add((10.0 * np.cos(angle), 10.0 * np.sin(angle), 0.0), RED, 12.0)
    assert len(trail.steps) <= MAX_POINTS and trail.steps[0].position == pytest.approx((10, 0, 0))
    length = sum(dist(first.position, second.position) for first, second in trail.lines())
    assert length == pytest.approx(60.0 * np.pi, rel=0.02)
