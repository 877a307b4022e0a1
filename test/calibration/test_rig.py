"""Calibration from a marker map, of the gyro, and of the magnetometer."""

import numpy as np
import pytest
from rigs import shifted
from simulated import Run, change, drop, map_file, recording

from so3_observer.bags.reader import Bag
from so3_observer.commands.calibrate import calibrate
from so3_observer.errors import InputError
from so3_observer.geometry import poses, so3
from so3_observer.simulation.scene import QUAT_IMU_REAR
from so3_observer.simulation.sensors import IMU, LINE_OF_SIGHT, MAGNETOMETER, QUAT_IMU_CAMERA, TF
from so3_observer.storage.marker_map import Marker, format_marker_map, read_marker_map
from so3_observer.vision.tracker import MarkerTracker

ARM = (0.08, -0.04, 0.03)
WAVING = {"markers": 12, "motion": 2.5, "duration": 15.0, "lever_arm": ARM}
WAVING |= {"camera_rate": 10.0, "imu_rate": 100.0, "mocap_rate": 50.0}


def angle(first, second):
    return np.degrees(so3.distance(first, second))


def test_from_a_map_that_is_not_level_with_no_first_guess(bag_of, tmp_path):
    sensors, events = recording(**WAVING, mocap=False, mounting=False)
    askew = ((1.0, 2.0, 3.0), so3.exp((1.0, -0.7, 0.4)))
    markers = {
        id_: Marker(*poses.compose(askew, m[:2]), m.size)
        for id_, m in sensors.scene.marker_map().items()
    }
    (tmp_path / "board.yaml").write_text(format_marker_map(markers))
    bag = bag_of(change(events, LINE_OF_SIGHT, lambda seen: shifted(seen, 0.123)))
    summary, values = calibrate(bag, {"marker_map": str(tmp_path / "board.yaml")})
    assert (
        angle(values["camera_rotation_xyzw"], QUAT_IMU_CAMERA) < 0.3 and "gyro_matrix" not in values
    )
    assert values["camera_time_offset"] == pytest.approx(-0.123, abs=0.001)
    assert values["camera_position"] == pytest.approx(ARM, abs=0.015) and "from level" in str(
        summary
    )


def test_each_camera_gets_its_own_values(bag_of, tmp_path):
    sensors, events = recording(
        room=True,
        markers=32,
        duration=18.0,
        camera_rate=10.0,
        imu_rate=100.0,
        rear_camera=True,
        mocap=False,
        mounting=False,
    )
    events = list(
        change(events, LINE_OF_SIGHT, lambda d: shifted(d, 0.05 * (d.frame == "rear_optical")))
    )
    parameters = {"marker_map": map_file(sensors, tmp_path)}
    _, values = calibrate(bag_of(events), parameters)
    for frame, quat, offset in (
        ("camera_optical", QUAT_IMU_CAMERA, 0.0),
        ("rear_optical", QUAT_IMU_REAR, -0.05),
    ):
        assert angle(values[f"cameras.{frame}.camera_rotation_xyzw"], quat) < 0.5
        assert values[f"cameras.{frame}.camera_time_offset"] == pytest.approx(offset, abs=0.003)
    assert Run(sensors, events, **parameters | values).score() < 0.5


SWAPPED = [[0, 1, 0], [1, 0, 0], [0, 0, 1]]


@pytest.mark.parametrize(
    ("matrix", "mocap"),
    [
        (2.0 * np.eye(3), True),
        (0.875 * np.eye(3), True),
        (SWAPPED, True),
        (SWAPPED, False),
        (np.diag([1.0, 1.04, 1.0]), False),
    ],
)
def test_a_gyro_that_is_off_is_named_and_corrected(matrix, mocap, bag_of, tmp_path):
    sensors, events = recording(**WAVING, mocap=mocap)
    events = list(
        change(events, IMU, lambda s: s._replace(gyro=tuple(np.dot(matrix, s.gyro).tolist())))
    )
    parameters = {"marker_map": map_file(sensors, tmp_path)}
    summary, values = calibrate(bag_of(events), parameters)
    assert np.allclose(np.reshape(values["gyro_matrix"], (3, 3)) @ matrix, np.eye(3), atol=0.015)
    assert (
        "the gyro's scale" in str(summary)
        and Run(sensors, events, **parameters | values).score() < 1.0
    )


@pytest.mark.parametrize("mocap", [True, False])
def test_the_lens_of_another_image_size_is_refused(mocap, bag_of, tmp_path):
    def skewed(ray):  # as through the K of an image of half the size
        return so3.unit((2.0 * ray[0] + 0.7 * ray[2], 2.0 * ray[1] + 0.5 * ray[2], ray[2]))

    def through_the_wrong_lens(seen):
        corners = {id_: list(map(skewed, rays)) for id_, rays in seen.corners.items()}
        return seen._replace(
            vectors={i: skewed(ray) for i, ray in seen.vectors.items()}, corners=corners
        )

    sensors, events = recording(**WAVING, mocap=mocap)
    with pytest.raises(InputError, match=r"the intrinsics of .* do not fit"):
        calibrate(
            bag_of(change(events, LINE_OF_SIGHT, through_the_wrong_lens)),
            {"marker_map": map_file(sensors, tmp_path)},
        )


def test_a_map_in_other_units_than_the_positions_is_refused(bag_of, tmp_path):
    sensors, events = recording(**WAVING)
    markers = sensors.scene.marker_map().items()
    in_feet = {id_: Marker(so3.scaled(item.position, 3.28)) for id_, item in markers}
    (tmp_path / "map.yaml").write_text(format_marker_map(in_feet))
    with pytest.raises(InputError, match="the best fit"):
        calibrate(
            bag_of(change(events, TF, lambda bodies: bodies[:1])),
            {"marker_map": str(tmp_path / "map.yaml")},
        )


def test_hard_and_soft_iron(bag_of):
    soft, hard = (
        np.array([[1.1, 0.05, 0.0], [0.05, 0.95, -0.03], [0.0, -0.03, 0.95]]),
        np.array([2e-5, -1e-5, 3e-5]),
    )
    _, events = recording(
        room=True, motion=3.0, magnetometer=True, gyro_bias=(0.003, 0.002, -0.002), duration=40.0
    )
    events = change(
        drop(events, TF, LINE_OF_SIGHT),
        MAGNETOMETER,
        lambda s: s._replace(vector=np.linalg.solve(soft, s.vector) + hard),
    )
    _, values = calibrate(bag_of(events), {"use_magnetometer": True})
    assert np.allclose(values["hard_iron"], hard, atol=1.5e-6)
    assert np.allclose(np.reshape(values["soft_iron"], (3, 3)), soft, atol=0.03)


def test_the_printed_board_agrees_with_its_map(cli, tmp_path, monkeypatch):
    import cv2

    from so3_observer.commands import markers

    pages = []
    monkeypatch.setattr(
        markers, "page", lambda *a, draw=markers.page: pages.append(draw(*a)) or pages[-1]
    )
    cli("markers", "--board", "--out", tmp_path)
    pages[0].savefig(tmp_path / "page.png", dpi=254)  # ten pixels a millimetre
    found = MarkerTracker("6X6_250").detect(cv2.imread(str(tmp_path / "page.png"), 0))
    board = read_marker_map(tmp_path / "board.yaml")
    assert len(found) == len(board) == 12 and (tmp_path / "board.pdf").exists()
    for id_, pixels in found:
        assert np.allclose(
            (pixels - (1050, 1485)) * (1e-4, -1e-4),
            np.array(board[id_].corners())[:, :2],
            atol=3e-4,
        )


@pytest.mark.long
def test_the_real_board_from_60_degrees_and_30_ms_off(shared, monkeypatch):
    def late(bag, *arguments, original=Bag.messages):
        for topic, time_ns, message in original(bag, *arguments):
            if topic != "/tf":
                yield topic, time_ns, shifted(message, 0.03) if "sight" in topic else message

    with Bag(shared / "bags/euroc-april-a") as bag:
        true = {link.child: link for link in next(bag.messages(["/tf_static"]))[2]}["cam0_optical"]
    monkeypatch.setattr(Bag, "messages", late)
    wrong = so3.multiply(so3.exp(so3.scaled(so3.unit((1, 2, -1)), np.pi / 3)), true.quat_xyzw)
    parameters = {
        "marker_map": str(shared / "bags/euroc-april-a.map.yaml"),
        "cameras.cam0_optical.camera_rotation_xyzw": wrong,
    }
    _, values = calibrate(shared / "bags/euroc-april-a", parameters)
    assert angle(values["camera_rotation_xyzw"], true.quat_xyzw) < 0.5
    assert values["camera_time_offset"] == pytest.approx(-0.03, abs=0.002)
