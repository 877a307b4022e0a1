"""Recognises what a mocap sends for a body that it has lost, and positions in the wrong unit."""

from itertools import pairwise
from math import dist, isfinite

from ..errors import TransformError
from ..geometry import so3
from ..geometry.so3 import Floats
from ..messages.records import SECOND
from .transforms import Link, Sample

MOVING = 0.1  # m/s; nothing stops dead from this speed
MAX_FREEZE = 5 * SECOND  # after this, the body is believed to be standing still
MAX_SPEED = 150.0  # m/s
ZERO_JUMP = 0.1  # m


def usable_rotation(transform: Sample, link: Link | None, static: bool) -> Floats:
    """Return the unit quaternion of a sample worth keeping, or raise TransformError.

    A quaternion of zeros or NaN means that the body has a position only.
    """
    stamp_ns, _, child, position, quat = transform
    x, y, z, w = quat
    size = x * x + y * y + z * z + w * w
    has_rotation = 1e-6 < size < 1e6
    if not abs(position[0]) + abs(position[1]) + abs(position[2]) < 1e12:
        raise _occluded(child, "NaN or infinity")
    if not has_rotation and (static or (link and link.oriented)):
        raise _occluded(child, "a quaternion that is zero or not finite")
    if size != 1.0:
        quat = so3.normalize(quat) if has_rotation else so3.IDENTITY
    if static:
        return quat
    last = link.poses[-1] if link else None
    if not any(position):
        jumped = last is not None and so3.norm(last[0]) > ZERO_JUMP and not any(quat[:3])
        if jumped or (last is None and not has_rotation):
            raise _occluded(child, "all zeros")
    if link and last and last[0] == position and last[1] == quat and _froze(link, stamp_ns):
        raise _occluded(child, "frozen, the same pose again and again")
    return quat


def implausible_speed(link: Link) -> float | None:
    """Return a link's speed in m/s if it is beyond belief over several samples in a row."""
    stamps, poses = link.stamps[-9:], link.poses[-9:]
    speeds = sorted(
        dist(poses[index][0], poses[index - 1][0]) * SECOND / (stamps[index] - stamps[index - 1])
        for index in range(1, len(stamps))
    )
    if len(speeds) == 8 and isfinite(speeds[2]) and speeds[2] > MAX_SPEED:
        return speeds[2]
    return None


def _froze(link: Link, stamp_ns: int) -> bool:
    stamps, poses = link.stamps[-5:], link.poses[-5:]
    if len(stamps) < 5 or not 0 < stamp_ns - stamps[-1] < MAX_FREEZE:
        return False
    steadily = all(before != after for before, after in pairwise(poses))
    return steadily and dist(poses[0][0], poses[-1][0]) * SECOND > MOVING * (stamps[-1] - stamps[0])


def _occluded(child: str, how: str) -> TransformError:
    return TransformError("occluded", f"{child!r} is sent as {how}, and is taken as occluded")
