"""A rig that stands face on to one far marker, so that its heading is open. The rays are exact."""

import numpy as np
import pytest

from so3_observer import InertialFilter, MarkerView
from so3_observer.geometry import so3

CENTRE = (3.5, 0.0, 0.2)
CORNERS = [
    np.add(CENTRE, (0.0, y, z)) for y, z in 0.08 * np.array([(1, 1), (-1, 1), (-1, -1), (1, -1)])
]
LONE = MarkerView(0, CENTRE, so3.unit(CENTRE), CORNERS, [so3.unit(point) for point in CORNERS])
SECOND = MarkerView(1, (3.0, 2.0, 0.0), so3.unit((3.0, 2.0, 0.0)))


def stand(inertial, steps, views=(LONE,), fixes=False):
    for step in steps:
        inertial.update_imu(step / 100, so3.ZERO, so3.UP_FORCE)
        if views:
            inertial.update_odometry(step / 100, so3.ZERO, so3.ZERO)
        if fixes and step % 10 == 0:
            inertial.update_position(step / 100, so3.ZERO, (1e-4,) * 3)
        if views and step % 10 == 0:
            inertial.update_markers(step / 100, views)
    return inertial


def heading(inertial):
    """Return its error and its sigma, in degrees."""
    return np.degrees((abs(so3.yaw(inertial.quat_xyzw)), inertial.covariance[2, 2] ** 0.5))


def test_a_second_marker_decides():
    inertial = stand(InertialFilter(), range(300))
    assert heading(inertial)[1] > 5.0
    assert inertial.motion_covariance[2, 2] == pytest.approx(inertial.covariance[2, 2])
    assert max(heading(stand(inertial, range(300, 400), (LONE, SECOND)))) < 3.0


def test_one_false_id_does_not():
    inertial = stand(InertialFilter(), range(300))
    false = SECOND._replace(ray=so3.unit((3.0, 1.5, 0.0)))
    error, sigma = heading(stand(stand(inertial, [300], (LONE, false)), range(301, 400)))
    assert error < 1.0 and sigma > 0.99 * heading(stand(InertialFilter(), range(400)))[1]


@pytest.mark.parametrize("first_fix", [0, 300])
def test_external_positions_decide(first_fix):
    inertial = stand(stand(InertialFilter(), range(first_fix)), range(first_fix, 600), fixes=True)
    assert max(heading(inertial)) < 2.0 and so3.norm(inertial.position) < 0.02


@pytest.mark.parametrize("how", ["drift", "switch"])
def test_losing_the_position_does_not_make_the_heading_surer(how):
    inertial = stand(InertialFilter(), range(300))
    before = heading(inertial)[1]
    if how == "switch":
        inertial.estimate_position(False)
    else:
        inertial.state.inflate({inertial.state.position: 100.0})
    assert heading(stand(inertial, range(300, 330), ()))[1] > 0.99 * before


def test_a_start_allows_for_the_mounting_that_was_learnt():
    inertial, mounting = stand(InertialFilter(), range(100)), so3.exp((0.0, 0.0, 0.1))
    inertial.markers.cameras[""].calibration.rotation.value = mounting
    inertial.doubt()
    points = [(2.0, -1.0, 0.0), (2.0, 1.0, 0.0), (2.0, 0.0, 1.0), (3.0, 0.0, -1.0)]
    views = [
        MarkerView(id_, point, so3.rotate(so3.inverse(mounting), so3.unit(point)))
        for id_, point in enumerate(points, 5)
    ]
    assert len(stand(inertial, range(100, 130), ()).update_markers(1.29, views)) == 4
    assert heading(inertial)[0] < 0.05
