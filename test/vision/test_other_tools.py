"""Kalibr's camera chain and board, and ORB-SLAM3's older settings."""

import numpy as np
import pytest
import yaml
from rigs import shifted
from simulated import Run, change, recording

from so3_observer import InputError
from so3_observer.bags.reader import Bag
from so3_observer.geometry import poses, so3
from so3_observer.parameters.stage_settings import ObserverSettings
from so3_observer.simulation.sensors import LINE_OF_SIGHT, TF_STATIC
from so3_observer.storage.marker_map import format_marker_map, read_marker_map
from so3_observer.vision import images
from so3_observer.vision.calibration import read_calibration
from so3_observer.vision.tracker import MarkerTracker

OLDER = """%YAML:1.0
Camera.type: "PinHole"
Camera.fx: 400.0  # rectified
Camera.fy:401.0
Camera.cx: 320.0
Camera.cy: 240.0
Camera.k1: 0.0
Camera.k2: 0.0
Camera.p1: 0.0
Camera.p2: 0.0
Viewer.PointSize:2
ThDepth: 35
ThDepth: 40
"""
SIDE = """{0}.height: 480
{0}.width: 640
{0}.D: !!opencv-matrix
   rows: 1
   data:[-0.2, 0.05, 0.0, 0.0, 0.0]
{0}.K: !!opencv-matrix
   data: [{1}, 0.0, 321.0, 0.0, {1}, 241.0,
      0.0, 0.0, 1.0]
{0}.R:  !!opencv-matrix
   data: [1, 0, 0, 0, 1, 0, 0, 0, 1]
{0}.P:  !!opencv-matrix
   data: [400.0, 0, 320.0, 0,  0, 401.0, 240.0, 0,  0, 0, 1, 0]
"""


def test_orb_slams_older_files(tmp_path):
    (file := tmp_path / "settings.yaml").write_text(OLDER)
    assert np.ravel(read_calibration(file).K)[[0, 4]].tolist() == [400.0, 401.0]
    file.write_text(OLDER + SIDE.format("LEFT", 450.0) + SIDE.format("RIGHT", 460.0))
    assert [np.ravel(read_calibration(file, name).K)[0] for name in ("cam0", "cam1")] == [450, 460]


def test_a_camera_chain_gives_the_mounting_and_the_time_offset(tmp_path):
    sensors, events = recording(markers=6, mocap=False, duration=6.0, imu_rate=100.0, motion=2.0)
    links = next(event.data for event in events if event.topic == TF_STATIC)
    imu, camera = ((link.translation, link.quat_xyzw) for link in links[:2])
    position, quat = poses.compose(poses.invert(camera), imu)
    rows = [*np.c_[so3.matrix(quat), position].tolist(), [0, 0, 0, 1]]
    lens = {"intrinsics": [400, 400, 320, 240], "distortion_model": "radtan", "D": [0] * 4}
    chain = {"cam0": {"T_cam_imu": rows, "timeshift_cam_imu": -0.04, **lens}}
    (file := tmp_path / "chain.yaml").write_text(yaml.safe_dump(chain))
    (tmp_path / "map.yaml").write_text(format_marker_map(sensors.scene.marker_map()))
    given = {"calibration_file": str(file), "marker_map": str(tmp_path / "map.yaml")}
    late = list(change(events, LINE_OF_SIGHT, lambda seen: shifted(seen, 0.04)))
    run = Run(sensors, (e for e in late if e.topic != TF_STATIC), self_calibrate=False, **given)
    assert run.worst(4.0) < 0.6 and set(run.problems) == {"mounting_from_file"}
    assert Run(sensors, late, **given).problems == {}  # TF goes first.
    file.write_text(yaml.safe_dump({"cam0": {"T_cam_imu": rows[:2]}}))
    with pytest.raises(InputError, match="T_cam_imu"):
        ObserverSettings(calibration_file=str(file))


def test_the_tags_of_a_real_kalibr_board_are_found(shared):
    """Basalt finds 15,293 in these pictures."""
    tracker = MarkerTracker("APRILTAG_36h11", 2)
    with Bag(shared / "field/tumvi-board") as bag:
        pictures = bag.messages(["/cam0/image_raw/compressed"])
        found = [[item.id for item in tracker.detect(images.decode(m))] for *_, m in pictures]
    assert sum(map(len, found)) > 0.9 * 15_293 and all(len(set(ids)) == len(ids) for ids in found)
    assert set().union(*found) == set(read_marker_map(shared / "field/tumvi-board.map.yaml"))
