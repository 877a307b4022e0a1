"""The survey, on a simulated room and on the shared recordings."""

import numpy as np
import pytest
import recordings
from recordings import alignment
from simulated import change, drop, recording

from so3_observer.geometry import batch, so3
from so3_observer.simulation.sensors import IMU, LINE_OF_SIGHT
from so3_observer.storage.marker_map import Marker, format_marker_map, read_marker_map

ROOM = {
    "room": True,
    "markers": 24,
    "duration": 34.0,
    "camera_rate": 10.0,
    "imu_rate": 100.0,
    "mocap_rate": 30.0,
}
SENSORS, EVENTS = recording(**ROOM, mocap=False)
TRUE = SENSORS.scene.marker_map()


def tilt(rotation):
    return np.degrees(np.arccos(min(rotation[2, 2], 1.0)))


@pytest.fixture
def survey(cli, bag_of, tmp_path):
    def run(events, *words, size=0.25):
        bag = bag_of(events, f"bag{len(list(tmp_path.iterdir()))}")
        printed = cli("survey", bag, "--size", size, "--out", tmp_path / "map.yaml", *words)
        return printed, read_marker_map(tmp_path / "map.yaml")

    return run


def edited(how, start=-1.0, end=np.inf):
    """Return the events with each sighting's (id, rays) passed through `how`; None hides it."""

    def apply(seen):
        rows = [how(id_, [seen.vectors[id_], *rays]) for id_, rays in seen.corners.items()]
        rows = dict(filter(None, rows))
        return seen._replace(
            vectors={i: r[0] for i, r in rows.items()}, corners={i: r[1:] for i, r in rows.items()}
        )

    return change(EVENTS, LINE_OF_SIGHT, apply, start, end)


def test_four_walls_level_and_from_the_chosen_origin(survey, tmp_path):
    printed, found = survey(EVENTS, "--origin", 9)
    rotation, _, rms = alignment(found, TRUE)
    assert len(found) == 24 and rms < 0.01 and tilt(rotation) < 1.0
    assert (
        np.allclose(found[9].position, 0, atol=1e-6)
        and abs(so3.rotate(found[9].quat_xyzw, (1, 0, 0))[1]) < 1e-5
    )
    assert (
        printed.count(" sigma ") == 24 and "Good: " in printed and (tmp_path / "map.png").exists()
    )


def test_with_external_positions_the_map_is_in_their_world(survey):
    printed, found = survey(recording(**ROOM)[1])
    assert (
        max(np.linalg.norm(np.subtract(found[i].position, TRUE[i].position)) for i in TRUE) < 0.02
    )
    assert "the world of the external positions" in printed
    assert "is --size right" in survey(recording(**ROOM)[1], size=0.2)[0]


def test_with_no_imu_it_uses_a_markers_frame_and_says_so(survey):
    printed, found = survey(drop(EVENTS, IMU))
    assert (
        "not level, since there is no IMU" in printed
        and so3.distance(found[1].quat_xyzw, so3.IDENTITY) < 1e-5
    )


def test_sizes_may_differ_by_id(survey):
    def halved(id_, rays):
        centre = np.array(rays[0])
        points = np.array(rays) / (np.array(rays) @ centre)[:, None]
        return id_, batch.unit(
            centre + (points - centre) * (0.5 if 3 <= id_ <= 4 else 1.0)
        ).tolist()

    _, found = survey(edited(halved), "--size", "3-4=0.125")
    assert alignment(found, TRUE)[2] < 0.02 and (found[3].size, found[5].size) == (0.125, 0.25)


def test_extending_keeps_the_known_markers(survey, cli, tmp_path):
    known = {id_: TRUE[id_] for id_ in (1, 2, 3)} | {77: Marker((9.0, 9.0, 9.0))}
    (tmp_path / "known.yaml").write_text(format_marker_map(known))
    _, found = survey(EVENTS, "--extend", tmp_path / "known.yaml")
    assert {id_: found[id_] for id_ in known} == read_marker_map(tmp_path / "known.yaml")
    assert len(found) == 25 and np.allclose(found[15].position, TRUE[15].position, atol=0.04)
    again = ("survey", tmp_path / "bag1", "--size", 0.25, "--extend", tmp_path / "known.yaml")
    assert "is an input" in cli(*again, "--out", tmp_path / "known.yaml", code=1)
    assert "takes metres" in cli(*again, "--size", 250, "--out", tmp_path / "m.yaml", code=1)


@pytest.mark.parametrize(
    ("events", "id_", "words"),
    [
        (
            lambda: edited(lambda i, r: (i, [so3.add(x, (0, 0.05 * (i == 8), 0)) for x in r]), 15),
            8,
            "moved",
        ),
        (lambda: edited(lambda i, r: (3 if i == 15 else i, r)), 3, "twice"),
        (lambda: edited(lambda i, r: (40 if i == 4 else i, r), 0, 0.3), 40, "seen too little"),
        (
            lambda: drop(edited(lambda i, r: (50, r) if i == 4 else None, 30), IMU),
            50,
            "not connected",
        ),
    ],
)
def test_a_marker_that_cannot_be_placed_is_named_and_left_out(events, id_, words, survey):
    printed, found = survey(events())
    assert words in next(
        line for line in printed.splitlines() if line.startswith(f"warning: marker {id_} ")
    )
    assert id_ not in found and len(found) >= 22 and alignment(found, TRUE)[2] < 0.015


def test_centres_alone_are_refused(cli, bag_of, tmp_path):
    bag = bag_of(change(EVENTS[:2000], LINE_OF_SIGHT, lambda seen: seen._replace(corners={})))
    assert "no corners" in cli("survey", bag, "--size", 0.2, "--out", tmp_path / "map.yaml", code=1)


def test_false_ids_are_named_and_the_real_markers_kept(survey):
    random = np.random.default_rng(0)

    def haunted(seen):
        turn = so3.exp((*random.uniform(-0.4, 0.4, 2), 0.0))
        id_, like = int(random.integers(1, 60)), next(iter(seen.corners))
        rays = [so3.rotate(turn, ray) for ray in (seen.vectors[like], *seen.corners[like])]
        return seen._replace(
            vectors={id_: rays[0]} | seen.vectors, corners={id_: rays[1:]} | seen.corners
        )

    printed, found = survey(change(EVENTS, LINE_OF_SIGHT, haunted))
    assert set(found) == set(TRUE) and alignment(found, TRUE)[2] < 0.02 and "false" in printed


@pytest.mark.long
def test_the_real_floor_and_a_replay_on_it(shared, cli, tmp_path):
    bags, out = shared / "bags", tmp_path / "map.yaml"
    cli(
        "survey",
        bags / "umd-mapping",
        "--size",
        0.193,
        "--out",
        out,
        "-p",
        "position_source:=markers",
    )
    found, floor = read_marker_map(out), read_marker_map(bags / "umd.all-markers.yaml")
    # That layout was fitted to outlines' corners, whose inset makes it 1.3 to 1.7% too large.
    scale = recordings.scale_error(found, floor)
    assert -0.022 < scale < -0.008
    found = recordings.scaled(found, 1.0 / (1.0 + scale))
    rotation, shift, rms = alignment(found, floor)
    assert len(found) == 81 and rms < 0.005 and tilt(rotation) < 1.0
    turn = so3.from_matrix(rotation.tolist())
    nine = {
        id_: Marker(
            rotation @ found[id_].position + shift, so3.multiply(turn, found[id_].quat_xyzw), 0.193
        )
        for id_ in read_marker_map(bags / "umd.map.yaml")
    }
    out.write_text(format_marker_map(nine))
    # On the flights that were not surveyed. Their truth takes the wrinkled mat for flat.
    given, surveyed = (
        recordings.of_group(
            [
                recordings.score(
                    bags, name, recordings.run(bags, name, recordings.without_mocap, **map_)
                )
                for name in ("umd-slow-circle", "umd-mountain")
            ]
        ).attitude
        for map_ in ({}, {"marker_map": str(out)})
    )
    assert surveyed < 1.2 * given


@pytest.mark.long
def test_the_real_board(shared, cli, tmp_path):
    bags, out = shared / "bags", tmp_path / "map.yaml"
    cli(
        "survey",
        bags / "euroc-april-a",
        "--size",
        0.088,
        "--out",
        out,
        "-p",
        "position_source:=markers",
    )
    found = read_marker_map(out)
    assert (
        len(found) == 36
        and alignment(found, read_marker_map(bags / "euroc-april-a.all-markers.yaml"))[2] < 0.002
    )
