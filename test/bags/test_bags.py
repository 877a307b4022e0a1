"""Bags in every form, whole and damaged, through `so3-observer replay`."""

import re
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import zstandard
from rosbags.convert import convert
from rosbags.rosbag2 import CompressionFormat, CompressionMode, Reader, StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from simulated import change, clean, drop, recording, seconds

from so3_observer.bags.writer import BUILDER, STORE, write_bag
from so3_observer.simulation.sensors import IMU, LINE_OF_SIGHT, TF, TF_STATIC

SENSORS, EVENTS = recording()


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    path = tmp_path_factory.mktemp("bags") / "run"
    write_bag(path, EVENTS)
    return path


@pytest.fixture
def replay(cli, tmp_path):
    """Replay a bag; return the quaternions and what was printed."""

    def run(path, *options):
        printed = cli("replay", path, "--out", tmp_path / "out", "--no-report", *options)
        return np.loadtxt(tmp_path / "out/estimate.csv", delimiter=",", skiprows=1)[:, 1:5], printed

    return run


def is_clean(quats):
    return quats.shape == clean().quats.shape and np.allclose(quats, clean().quats, atol=1e-6)


def copy(bag, path, rename=lambda name: [name], span=slice(None), compression=None, extra=None):
    writer = Writer(path, version=8, storage_plugin=StoragePlugin.MCAP)
    if compression:
        writer.set_compression(compression, CompressionFormat.ZSTD)
    with Reader(bag) as reader, writer:
        targets = {
            item.id: [
                writer.add_connection(name, item.msgtype, typestore=STORE)
                for name in rename(item.topic)
            ]
            for item in reader.connections
        }
        for source, time_ns, data in list(reader.messages())[span]:
            for target in targets[source.id]:
                writer.write(target, time_ns, data)
        if extra:
            extra(writer, time_ns)
    return path


def as_ros1(bag, path):
    convert([bag], path, "sqlite3", 8, None, "file", None, None, [], [], [], [])
    return path


def test_mcap_as_a_folder_a_bare_file_and_without_metadata(bag, replay, tmp_path):
    shutil.copytree(bag, tmp_path / "bare", ignore=shutil.ignore_patterns("*.yaml"))
    for path in (bag, bag / "run.mcap", bag / "metadata.yaml", tmp_path / "bare"):
        assert is_clean(replay(path)[0])


def test_sqlite3_and_ros1(bag, replay, tmp_path):
    write_bag(tmp_path / "db", EVENTS, "sqlite3")
    for path in (tmp_path / "db", tmp_path / "db/db.db3", as_ros1(bag, tmp_path / "old.bag")):
        assert is_clean(replay(path)[0])


@pytest.mark.parametrize("mode", ["FILE", "MESSAGE", "STORAGE"])
def test_zstd(mode, bag, replay, tmp_path):
    assert is_clean(replay(copy(bag, tmp_path / "small", compression=CompressionMode[mode]))[0])


def test_a_split_bag(bag, replay, tmp_path):
    (tmp_path / "split").mkdir()
    for part in range(12):
        folder = copy(bag, tmp_path / f"run_{part}", span=slice(400 * part, 400 * part + 400))
        (folder / f"run_{part}.mcap").rename(tmp_path / f"split/run_{part}.mcap")
    assert is_clean(replay(tmp_path / "split")[0])


@pytest.mark.parametrize("form", ["mcap", "sqlite3", "ros1", "zstd"])
def test_a_bag_cut_short_is_used_as_far_as_it_goes(form, bag, replay, tmp_path):
    file = tmp_path / "cut/cut.mcap"
    if form == "ros1":
        file = as_ros1(bag, tmp_path / "cut.bag")
    elif form == "sqlite3":
        write_bag(tmp_path / "cut", EVENTS, form)
        file = file.with_suffix(".db3")
    else:
        copy(bag, tmp_path / "cut")
    data = file.read_bytes()
    if form == "zstd":
        file.unlink()
        file, data = file.with_suffix(".mcap.zstd"), zstandard.compress(data)
    file.write_bytes(data := data[: len(data) * 3 // 4])
    quats, printed = replay(file if form == "ros1" else file.parent)
    assert "cut short" in printed and 1000 < len(quats) < 2700 and file.read_bytes() == data
    assert np.allclose(quats, clean().quats[: len(quats)], atol=1e-6)


def test_messages_still_in_sqlites_journal(replay, tmp_path):
    write_bag(tmp_path / "db", EVENTS, "sqlite3")
    with closing(sqlite3.connect(tmp_path / "db/db.db3", isolation_level=None)) as database:
        late = database.execute("SELECT * FROM messages WHERE id > 2000").fetchall()
        database.execute("DELETE FROM messages WHERE id > 2000")
        database.executescript("PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 0; BEGIN")
        database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", late)
        database.execute("COMMIT")
        shutil.copytree(tmp_path / "db", tmp_path / "crashed")
    assert is_clean(replay(tmp_path / "crashed")[0])


def test_custom_types_and_a_damaged_message_do_no_harm(bag, replay, tmp_path):
    def extra(writer, time_ns):
        store = get_typestore(Stores.EMPTY)
        store.register(get_types_from_msg("uint8 x", "lab/msg/Odd"))
        writer.write(writer.add_connection("/odd", "lab/msg/Odd", typestore=store), time_ns, b"??")
        writer.write(writer.connections[1], time_ns, b"\0\1\0\0short")

    quats, printed = replay(copy(bag, tmp_path / "odd", extra=extra))
    assert is_clean(quats) and "1 message(s) could not be decoded" in printed


def test_other_topic_names_are_found_by_type_or_listed(bag, replay, cli, tmp_path):
    names = {"/imu/data_raw": ["/xsens/imu"], "/line_of_sight": ["/tags/rays"]}
    assert is_clean(replay(copy(bag, tmp_path / "one", lambda name: names.get(name, [name])))[0])
    names["/imu/data_raw"].append("/zed/imu")
    two = copy(bag, tmp_path / "two", lambda name: names.get(name, [name]))
    printed = cli("replay", two, "--out", tmp_path, code=1)
    assert "/xsens/imu, /zed/imu" in printed and "-p imu_topic:=" in printed
    assert is_clean(replay(two, "-p", "imu_topic:=/zed/imu")[0])
    assert "has no imu on /typo" in cli(
        "replay", two, "--out", tmp_path, "-p", "imu_topic:=/typo", code=1
    )


@pytest.mark.parametrize(
    "kind", ["PoseStamped", "PoseWithCovarianceStamped", "PointStamped", "Odometry"]
)
def test_positions_from_a_pose_topic(kind, replay, tmp_path):
    def make(name, **fields):
        return STORE.types[f"{'nav' if name == 'Odometry' else 'geometry'}_msgs/msg/{name}"](
            **fields
        )

    def message(rig):
        header, point = (
            BUILDER.header(rig.stamp_ns, "world"),
            BUILDER.geometry("Point", rig.translation),
        )
        pose = make(
            "Pose", position=point, orientation=BUILDER.geometry("Quaternion", rig.quat_xyzw)
        )
        uncertain, still = (
            make("PoseWithCovariance", pose=pose, covariance=np.zeros(36)),
            BUILDER.geometry("Vector3", (0, 0, 0)),
        )
        twist = make(
            "TwistWithCovariance",
            twist=make("Twist", linear=still, angular=still),
            covariance=np.zeros(36),
        )
        fields = {
            "PoseStamped": {"pose": pose},
            "PoseWithCovarianceStamped": {"pose": uncertain},
            "PointStamped": {"point": point},
        }
        return make(
            kind,
            header=header,
            **fields.get(kind, {"child_frame_id": "rig", "pose": uncertain, "twist": twist}),
        )

    def extra(writer, _):
        messages = [
            (event.arrival_ns, message(event.data[0])) for event in EVENTS if event.topic == TF
        ]
        type_name = messages[0][1].__msgtype__
        connection = writer.add_connection("/vrpn/rig/pose", type_name, typestore=STORE)
        for time_ns, item in messages:
            writer.write(connection, time_ns, STORE.serialize_cdr(item, type_name))

    write_bag(tmp_path / "rest", drop(EVENTS, TF))
    (tmp_path / "map.yaml").write_text(
        f"markers: {dict(enumerate(SENSORS.scene.marker_positions(0).tolist(), 1))}"
    )
    quats, printed = replay(
        copy(tmp_path / "rest", tmp_path / "poses", extra=extra),
        "-p",
        f"marker_map:={tmp_path}/map.yaml",
    )
    assert "/vrpn/rig/pose" in printed and np.allclose(quats[600:], clean().quats[600:], atol=1e-3)


def test_an_imu_alone_gives_tilt(replay, tmp_path):
    write_bag(tmp_path / "imu", drop(EVENTS, TF, TF_STATIC, LINE_OF_SIGHT))
    quats, printed = replay(tmp_path / "imu")
    assert len(quats) == 2800 and "tilt only" in printed


def test_what_is_no_bag(cli, tmp_path):
    write_bag(tmp_path / "empty", [])
    (tmp_path / "junk.mcap").write_text("junk")
    (tmp_path / "notes.txt").write_text("junk")
    for name, words in (
        ("empty", "no messages"),
        ("junk.mcap", "damaged"),
        ("notes.txt", "not a bag"),
        ("none", "does not exist"),
    ):
        assert words in cli("replay", tmp_path / name, "--out", tmp_path / "out", code=1)


def test_the_output_is_identical_and_survives_a_failed_run(bag, cli, tmp_path):
    def contents():
        return {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}

    cli("replay", bag, "--out", tmp_path / "out")
    first = contents()
    assert sorted(first) == ["estimate.csv", "estimate.tum", "report.html"]
    assert first["estimate.csv"].startswith(b"stamp_ns,qx,qy,qz,qw,bias_x,bias_y,bias_z,")
    assert np.allclose(np.loadtxt(tmp_path / "out/estimate.tum")[:, 4:], clean().quats, atol=1e-6)
    cli("replay", bag, "--out", tmp_path / "out")
    assert contents() == first
    write_bag(
        tmp_path / "bad", change(EVENTS, IMU, lambda sample: sample._replace(gyro=(np.nan,) * 3))
    )
    assert "no estimate: dropped a rate" in cli(
        "replay", tmp_path / "bad", "--out", tmp_path / "out", code=1
    )
    assert contents() == first


def test_the_report_is_one_page_in_which_names_stay_text(cli, tmp_path):
    name = "<script>alert(1)</script>\x1b[2J"
    early = (event for event in EVENTS if seconds(event) < 4)
    write_bag(tmp_path / "<b>run", change(early, TF, lambda ts: [*ts, ts[0]._replace(parent=name)]))
    assert "\x1b" not in cli("replay", tmp_path / "<b>run", "--out", tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "&lt;script&gt;alert(1)" in page and "<script" not in page and "<b>" not in page
    assert re.findall(r'<img alt="([^"]*)" src="data:image/png', page) == [
        "The path among the markers, from above",
        "The attitude's error in its three-sigma band",
        "The lock and the sources",
        "Each marker's residual",
        "Attitude R",
        "Gyro bias",
        "Attitude error",
        "Bias error",
    ]
    assert page.index("Do not trust this run") < page.index("<table>")
    assert not re.search(r"https?:|href=", re.sub(r'src="data:[^"]*"', "", page))


@pytest.mark.parametrize(
    ("name", "code", "words"),
    [
        ("abitobot_imu_mcap", 0, "tilt only"),
        ("phidgets_imu_upside_down.bag", 0, "tilt only"),
        ("sparkfun_razor.bag", 0, "tilt only"),
        ("plotjuggler_imu_db3", 1, "acceleration_unit"),
        ("aruco_images.bag", 1, "no Imu messages"),
        ("bagel_db3_zstd", 1, "no Imu messages"),
        ("evo_nav2_bare_mcap", 1, "no Imu messages"),
        ("rosbag2_split_mcap", 1, "no Imu messages"),
        ("rosbag2_empty", 1, "holds no messages"),
    ],
)
def test_other_peoples_bags(name, code, words, shared, cli, tmp_path):
    printed = cli(
        "replay", shared / "data/foreign-bags" / name, "--out", tmp_path, "--no-report", code=code
    )
    assert words in printed and (code == 0 or printed.count("\n") == 1)
