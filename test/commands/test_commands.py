"""simulate, replay from images, check, calibrate, certify, markers, detect and paper-experiment."""

import re
import zlib

import numpy as np
import pytest
from rigs import shifted
from simulated import change, figure, recording

from so3_observer.commands import markers as printing
from so3_observer.geometry import so3
from so3_observer.parameters.parameter_files import read_parameters
from so3_observer.simulation.sensors import IMU, LINE_OF_SIGHT, QUAT_IMU_CAMERA, TF, TF_STATIC
from so3_observer.vision import aruco


def test_simulate_and_replay_from_images(cli, tmp_path):
    bag = tmp_path / "bag"
    cli("simulate", "--out", bag, "-s", "duration:=5")
    printed = cli("replay", bag, "--out", tmp_path, "--no-report", "--true-bias", 0.1, 0.3, -0.2)
    assert (
        figure(printed, "final attitude error") < 0.3
        and figure(printed, "final bias error") < 0.003
    )
    assert "never overwritten" in cli("simulate", "--out", bag, code=1)
    assert "did you mean duration" in cli("simulate", "--out", bag, "-s", "durration:=1", code=1)
    assert "would match" in cli("check", bag, "-p", "dictionary:=4X4_50", code=1)


def test_the_truth_may_be_a_frame_or_a_file(cli, bag_of, tmp_path):
    sensors, events = recording(duration=25.0)
    stamps = sensors.start_ns + np.arange(2500) * 10**7
    np.savetxt(
        tmp_path / "truth.tum",
        np.column_stack([stamps / 1e9, np.zeros((2500, 3)), sensors.truth(stamps)]),
    )
    command = ("replay", bag_of(events), "--out", tmp_path / "out", "--no-report")
    by_frame = figure(cli(*command, "-p", "truth_frame:=rig"), "90th percentile")
    assert figure(
        cli(*command, "--truth", tmp_path / "truth.tum"), "90th percentile"
    ) == pytest.approx(by_frame, abs=0.005)
    assert by_frame < 0.2
    assert "nothing was scored" in cli(*command, "-p", "truth_frame:=nowhere")


def test_check(cli, bag_of):
    _, events = recording()
    printed = cli("check", bag_of(events))
    assert "will work" in printed and "imu: 200.0 Hz" in printed and printed.count("\n") < 24
    late = bag_of(change(events, LINE_OF_SIGHT, lambda seen: shifted(seen, 12)), "late")
    printed = cli("check", late, code=1)
    assert (
        "gives tilt only" in printed
        and "12.0 s ahead" in printed
        and "received -11.970 s" in printed
    )
    assert "will work" in cli("check", late, "-p", "camera_time_offset:=-12")


def test_calibrate_needs_no_first_guess(cli, bag_of, tmp_path):
    _, events = recording(duration=25.0, motion=2.0, markers=6)
    events = change(events, LINE_OF_SIGHT, lambda seen: shifted(seen, 12.08))
    events = change(events, TF, lambda transforms: shifted(transforms, -0.03))
    bag, out = bag_of(change(events, TF_STATIC, lambda links: links[:1])), tmp_path / "rig.yaml"
    printed = cli("calibrate", bag, "--out", out, "-p", "body_frame:=rig")
    values = read_parameters(out)
    assert np.degrees(so3.distance(values["camera_rotation_xyzw"], QUAT_IMU_CAMERA)) < 0.2
    assert values["camera_time_offset"] == pytest.approx(-12.08, abs=0.002)
    assert values["mocap_time_offset"] == pytest.approx(0.03, abs=0.002)
    assert printed.count("+-") == 3
    assert (
        figure(
            cli("replay", bag, "--out", tmp_path, "--no-report", "--params", out), "90th percentile"
        )
        < 0.3
    )
    assert "is an input" in cli("calibrate", bag, "--out", out, "--params", out, code=1)
    assert "no parameter file" in cli("calibrate", bag, "--out", bag / "bag.mcap", code=1)


def test_calibrate_refuses_a_rig_at_rest(cli, bag_of, tmp_path):
    printed = cli(
        "calibrate", bag_of(recording(motion=0.0)[1]), "--out", tmp_path / "rig.yaml", code=1
    )
    assert "at rest" in printed and not (tmp_path / "rig.yaml").exists()


@pytest.mark.parametrize("mounting", [True, False])
def test_calibrate_says_what_turning_on_the_spot_cannot_determine(mounting, cli, bag_of, tmp_path):
    def turned(data):
        time = (data.stamp_ns % 10**11) / 1e9
        back = so3.exp((0, 0, -0.3 * np.sin(2 * time)))
        if hasattr(data, "gyro"):
            return data._replace(gyro=so3.add(data.gyro, (0, 0, 0.6 * np.cos(2 * time))))
        back = so3.multiply(so3.inverse(QUAT_IMU_CAMERA), so3.multiply(back, QUAT_IMU_CAMERA))
        return data._replace(
            vectors={id_: so3.rotate(back, ray) for id_, ray in data.vectors.items()},
            corners={i: [so3.rotate(back, r) for r in rays] for i, rays in data.corners.items()},
        )

    events = change(recording(motion=0.0, mounting=mounting, duration=8.0)[1], IMU, turned)
    bag, given = bag_of(change(events, LINE_OF_SIGHT, turned)), {"body_frame": "rig"}
    printed = cli("calibrate", bag, "--out", tmp_path / "rig.yaml", "-p", "body_frame:=rig")
    assert (
        "does not determine the mounting" in printed
        and "does not determine mocap_time_offset" in printed
    )
    assert read_parameters(tmp_path / "rig.yaml") == given | {
        "camera_time_offset": pytest.approx(0, abs=0.002)
    }


def test_certify_the_papers_example_from_a_map_and_a_path(cli, tmp_path):
    (tmp_path / "map.yaml").write_text("markers: {1: [5, 0, 1], 2: [7, -2, 0]}")
    (tmp_path / "path.csv").write_text("t,x,y,z\n0,0,0,0\n10,10,0,0\n")
    command = ("certify", "--map", tmp_path / "map.yaml", "--path", tmp_path / "path.csv")
    printed = cli(
        *command, "-p", "gravity_weight:=2", "-p", "k_r:=1", "--out", tmp_path / "gains.yaml"
    )
    assert "c1 = 1, c2 = 4, d = 1.14" in printed and "not certified: k_r 1 is not above" in printed
    assert read_parameters(tmp_path / "gains.yaml")["k_r"] == 2.53
    assert re.search(
        r"verdict +certified for initial errors", cli(*command, "--params", tmp_path / "gains.yaml")
    )
    (tmp_path / "map.yaml").write_text("markers: {1: [5, 0, 3]}")
    assert re.search(r"degenerate +\d\.\d to \d\.\d s", cli(*command))
    assert "either a bag" in cli("certify", code=1)


def test_certify_a_bag(cli, bag_of):
    events = change(recording()[1], LINE_OF_SIGHT, lambda _: None, 5, 7)
    printed = cli("certify", bag_of(events))
    assert re.search(r"degenerate +(4\.9|5\.0) to 7\.0 s", printed) and "not certified" in printed


def test_markers_are_printed_at_true_size(cli, tmp_path):
    cli("markers", "--out", tmp_path, "--ids", 3, 8, "--size", 0.12)
    pdf = (tmp_path / "markers.pdf").read_bytes()
    pages = [zlib.decompress(s) for s in re.findall(rb"stream\n(x.*?)\nendstream", pdf, re.S)]
    # The longest filled outline of a page is its marker, in points.
    for page in pages[:2]:
        points = np.array(
            re.findall(rb"([\d.]+) ([\d.]+) [ml]", max(page.split(b"\nf\n")[:-1], key=len)), float
        )
        assert np.allclose(np.ptp(points, axis=0), 0.12 / 0.0254 * 72, atol=0.01)
    assert "8: {position: [x, y, z]}" in (tmp_path / "marker_map.yaml").read_text()
    (tmp_path / "marker_map.yaml").write_text("filled in")
    assert "left as it is" in cli("markers", "--out", tmp_path)
    assert (tmp_path / "marker_map.yaml").read_text() == "filled in"
    assert "ids 0 to 249" in cli("markers", "--out", tmp_path, "--ids", 250, code=1)
    assert "to 0.168 m" in cli("markers", "--out", tmp_path, "--size", 0.2, code=1)
    page = printing.page([(aruco.draw("6X6_250", 3, 1), 0, 0)], 0.12, "a4", "caption")
    page.savefig(tmp_path / "page.png", dpi=100)
    assert "id 3" in cli("detect", tmp_path / "page.png")


def test_the_papers_experiment(cli, tmp_path):
    printed = cli("paper-experiment", "--out", tmp_path)
    assert figure(printed, "initial |E_R|") == 2.828 and figure(printed, "estimates") == 900
    assert figure(printed, "90th percentile") < 10 and figure(printed, "final bias error") < 0.2
    assert (tmp_path / "report.html").read_text().count("<img") == 8
