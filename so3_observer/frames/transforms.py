"""A history of the TF tree. It interpolates as tf2 does, and like tf2 it never extrapolates."""

from bisect import bisect_left
from itertools import pairwise

from ..errors import TransformError
from ..geometry import so3
from ..geometry.poses import ORIGIN, Pose, compose, invert
from ..geometry.so3 import Floats
from ..health import listed
from ..messages.records import MAX_REORDER, SECOND

HISTORY = 10 * SECOND
MAX_SPAN = HISTORY + SECOND  # so that old samples are dropped many at a time
MAX_FRAMES = 4096
MAX_SAMPLES = 1_000_000  # over all links
MAX_LINK_SAMPLES = 20_000

Sample = tuple[int, str, str, Floats, Floats]
"""The fields of a `Transform`, in any tuple."""


class Link:
    """The poses of one frame in its parent."""

    def __init__(self, parent: str, child: str, static: bool) -> None:
        self.parent, self.child, self.static = parent, child, static
        self.stamps: list[int] = []
        self.poses: list[Pose] = []
        self.oriented = False  # whether it ever had a rotation

    @property
    def period(self) -> int:
        """The usual time between samples in ns; a second until there are two."""
        recent = self.stamps[-6:]
        steps = sorted(after - before for before, after in pairwise(recent))
        return steps[(len(steps) - 1) // 2] if steps else SECOND

    def insert(self, stamp_ns: int, pose: Pose, capacity: int) -> None:
        stamps, poses = self.stamps, self.poses
        if stamps and stamp_ns > stamps[-1] and not self.static:
            stamps.append(stamp_ns)
            poses.append(pose)
        elif self.static or not stamps or stamp_ns < stamps[-1] - MAX_REORDER:
            self.stamps, self.poses = [stamp_ns], [pose]
            return
        elif stamps[index := bisect_left(stamps, stamp_ns)] != stamp_ns:
            stamps.insert(index, stamp_ns)
            poses.insert(index, pose)
        if len(stamps) > capacity or stamps[-1] - stamps[0] > MAX_SPAN:
            count = max(bisect_left(stamps, stamps[-1] - HISTORY), len(stamps) - capacity * 3 // 4)
            del stamps[:count], poses[:count]

    def at(self, stamp_ns: int | None, max_gap: int | None) -> Pose:
        if self.static or stamp_ns is None:
            return self.poses[-1]
        stamps = self.stamps
        index = bisect_left(stamps, stamp_ns)
        if index == len(stamps):
            lead = stamp_ns - stamps[-1]
            raise TransformError(
                "position_missing",
                f"the newest position of {self.child!r} is {lead / 1e9:.2f} s older than needed: "
                "is it occluded? If the clocks differ, set mocap_time_offset or camera_time_offset",
                patience=self.period * 5 // 2,
                lead=lead,
            )
        if stamps[index] == stamp_ns:
            return self.poses[index]
        if index == 0:
            raise TransformError(
                "position_too_new",
                f"positions of {self.child!r} start after the time needed, and the newest is "
                f"{(stamps[-1] - stamp_ns) / 1e9:.2f} s ahead of it; if the clocks differ, set "
                "mocap_time_offset or camera_time_offset",
            )
        gap = stamps[index] - stamps[index - 1]
        if max_gap is not None and gap > max_gap and gap > self.period * 5 // 2:
            raise TransformError(
                "position_gap", f"{self.child!r} has no position for {gap / 1e9:.2f} s: occluded?"
            )
        fraction = (stamp_ns - stamps[index - 1]) / gap
        ((x, y, z), start), ((x1, y1, z1), end) = self.poses[index - 1], self.poses[index]
        position = (x + fraction * (x1 - x), y + fraction * (y1 - y), z + fraction * (z1 - z))
        return position, start if start == end else so3.slerp(start, end, fraction)


class TransformHistory:
    """The links of the tree by child. Frame names come here without a leading slash."""

    def __init__(self) -> None:
        self.links: dict[str, Link] = {}
        self.version = 0  # changes with the tree's shape and with any static transform
        self._capacity = MAX_LINK_SAMPLES  # of each link
        self._chains: dict[tuple[str, str], tuple[list[Link], list[Link]] | None] = {}

    def add(self, transform: Sample, static: bool = False) -> Link:
        """Store a transform with a unit quaternion, or raise TransformError."""
        stamp_ns, parent, child, translation, quat = transform
        link = self.links.get(child)
        if link is None or link.parent != parent or link.static != static:
            link = self._connect(transform, static)
        elif static and link.poses[-1] != (translation, quat):
            self.version += 1
        link.insert(stamp_ns, (translation, quat), self._capacity)
        if not link.oriented and (quat[0] or quat[1] or quat[2]):
            link.oriented = True
        return link

    def rename(self, link: Link, child: str) -> None:
        """Keep a link under another child frame, which leaves its own free for another parent."""
        self.links.pop(link.child, None)
        link.child, self.links[child] = child, link
        self._chains.clear()
        self.version += 1

    def frames(self) -> list[str]:
        return sorted({*self.links, *(link.parent for link in self.links.values())})

    def chain(self, target: str, source: str) -> tuple[list[Link], list[Link]] | None:
        """Return the links from each frame up to their common ancestor, if they have one."""
        key = (target, source)
        if key not in self._chains:
            if len(self._chains) > 4 * MAX_FRAMES:
                self._chains.clear()
            over_target, over_source = self.ancestry(target), self.ancestry(source)
            roots = (
                over_target[-1].parent if over_target else target,
                over_source[-1].parent if over_source else source,
            )
            while over_target and over_source and over_target[-1] is over_source[-1]:
                del over_target[-1], over_source[-1]
            self._chains[key] = (over_target, over_source) if roots[0] == roots[1] else None
        return self._chains[key]

    def lookup(
        self, target: str, source: str, stamp_ns: int | None, max_gap: int | None = None
    ) -> Pose:
        """Return T_target_source at a stamp, or from the newest samples if that is None.

        With `max_gap`, a longer gap is not bridged unless the link is always that slow.
        """
        chain = self.chain(target, source)
        if chain is None:
            raise TransformError(
                "frame_missing",
                f"no transform links {source!r} to {target!r}; the frames are: "
                f"{listed(self.frames())}",
            )
        over_target, over_source = chain
        pose = _along(over_source, stamp_ns, max_gap)
        if over_target:
            pose = compose(invert(_along(over_target, stamp_ns, max_gap)), pose)
        return pose

    def ancestry(self, frame: str) -> list[Link]:
        """Return the links from a frame up to its root."""
        links = []
        while link := self.links.get(frame):
            links.append(link)
            frame = link.parent
        return links

    def _connect(self, transform: Sample, static: bool) -> Link:
        stamp_ns, parent, child = transform[:3]
        old = self.links.get(child)
        if not parent or not child:
            raise TransformError("frame_empty", "ignored a transform with an empty frame id")
        if old is None and len(self.links) >= MAX_FRAMES:
            raise TransformError(
                "too_many_frames", f"ignored {child!r}: the limit is {MAX_FRAMES} TF frames"
            )
        if child == parent or any(link.parent == child for link in self.ancestry(parent)):
            raise TransformError(
                "tf_loop", f"ignored {parent!r} to {child!r}, which would close a loop in the tree"
            )
        # A frame may move to another parent once the first has fallen silent.
        in_use = old and (old.static or static or abs(stamp_ns - old.stamps[-1]) < SECOND)
        if old and old.parent != parent and in_use:
            raise TransformError(
                "tf_second_parent",
                f"{child!r} has a second parent, {parent!r}; keeping {old.parent!r}. Stop one of "
                "the two publishers",
            )
        self.links[child] = link = Link(parent, child, static)
        self._capacity = min(MAX_LINK_SAMPLES, MAX_SAMPLES // len(self.links))
        self._chains.clear()
        self.version += 1
        return link


def _along(links: list[Link], stamp_ns: int | None, max_gap: int | None) -> Pose:
    pose = ORIGIN
    for link in links:
        step = link.at(stamp_ns, max_gap)
        pose = step if pose is ORIGIN else compose(step, pose)
    return pose
