"""Makes odometry usable: the base's velocity from its pose or its twist, whichever is filled."""

from bisect import bisect_right
from collections.abc import Callable
from math import inf
from typing import Any

from ..diagnosis.odometry import OdometryDiagnosis
from ..fusion.aiding.wheels import Travel, WheelSource
from ..geometry.poses import Pose
from ..messages.odometry import OdometrySample, read_odometry
from ..messages.records import MAX_REORDER, nanoseconds
from ..models.wheels import overreading
from .context import Context, SensorInput
from .mean_twist import MeanTwist, without_invalid_parts

SILENCE = 2.0  # s
USUAL_BASE = "base_link"


class OdometryInput(SensorInput):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.frame = ""  # the body's
        self.listener: Callable[[int, Travel], None] | None = (
            None  # of each step, by its end's stamp
        )
        self._offset_ns = nanoseconds(context.settings.imu_time_offset)
        self._last: OdometrySample | None = None
        self._twists = MeanTwist(context.health)
        context.filter.markers.has_odometry = True
        self._diagnosis = OdometryDiagnosis(context.health)
        self._first_time = self._heard_time = inf
        self._mount: tuple[object, Pose | None] = (None, None)  # with what it depends on

    def add(self, message: Any) -> None:
        sample = message if isinstance(message, OdometrySample) else read_odometry(message)
        context, last = self._context, self._last
        context.health.counts["odometry"] += 1
        if context.settings.imu_stamps == "arrival" and not sample.stamp_ns:
            sample = sample._replace(stamp_ns=(context.stamp_ns or 0) + self._offset_ns)
        if not context.is_on_time(sample.stamp_ns - self._offset_ns, "odometry"):
            return
        sample = without_invalid_parts(sample)
        if not (sample.pose or sample.twist):
            context.health.warn(
                "odometry_invalid", "dropped odometry that is NaN or absurd; check its driver"
            )
            return
        if last and sample.stamp_ns == last.stamp_ns:
            return
        self._last, self._heard_time = sample, context.filter.time
        self._first_time = min(self._first_time, self._heard_time)
        mount = self._find_mount(sample.frame.lstrip("/"))
        if last and (twist := self._twists.between(last, sample)) and mount:
            start, end = (context.time(item.stamp_ns - self._offset_ns) for item in (last, sample))
            travel = Travel(start, end, twist[:3], twist[3:], mount)
            self._diagnosis.evidence.add_travel(travel, context.filter.time)
            context.filter.source(WheelSource).add(self._diagnosis.corrected(travel))
            if self.listener:
                self.listener(sample.stamp_ns - self._offset_ns, travel)

    def poll(self) -> None:
        context = self._context
        if not context.settings.odometry_topic:
            self._read_tf()
        if self._mount[1]:
            self._diagnose()
        if (silence := context.filter.time - self._heard_time) > SILENCE:
            self._heard_time += SILENCE
            context.health.warn(
                "odometry_silent",
                f"the odometry has stopped for over {silence:.0f} s, so the "
                "position rests on the markers and the IMU alone",
            )

    def status(self) -> dict[str, str]:
        filter_ = self._context.filter
        if not ((source := filter_.joined(WheelSource)) and source.record.used):
            return {}
        scale = source.scale
        sigma = filter_.state.marginal(scale)[0, 0] ** 0.5
        excess = overreading(scale.value[0])
        slips = ", ".join(f"{slip.variance**0.5:.1%}" for slip in source.slips)
        return {
            "wheels": f"they read {excess:+.1%} (sigma {sigma:.1%}); their noise along x, "
            f"y and z is {slips} of the speed"
        }

    def _diagnose(self) -> None:
        filter_, diagnosis, image = self._context.filter, self._diagnosis, self._context.image
        diagnosis.evidence.add_imu(filter_.state.strapdown)
        if image and filter_.estimates_position:
            diagnosis.evidence.add_image(image)
        axes = diagnosis.axes
        if diagnosis.review(filter_.time):
            filter_.forget_odometry(misplaced=diagnosis.axes is not axes)
        if diagnosis.time == filter_.time and (source := filter_.joined(WheelSource)):
            sigma = filter_.state.marginal(source.scale)[0, 0] ** 0.5
            diagnosis.judge_scale(overreading(source.scale.value[0]), sigma)

    def _read_tf(self) -> None:
        """Take the new poses of the frame that moves in `odom_frame`."""
        context = self._context
        odom = context.settings.odom_frame.lstrip("/")
        _, links = context.history.chain(odom, context.imu_frame) or ([], [])
        if link := next((item for item in reversed(links) if not item.static), None):
            last = self._last
            follows = last and link.stamps[-1] > last.stamp_ns - MAX_REORDER
            first = bisect_right(link.stamps, last.stamp_ns) if last and follows else -1
            for stamp_ns, pose in zip(link.stamps[first:], link.poses[first:]):
                self.add(OdometrySample(stamp_ns, link.child, None, pose))

    def _find_mount(self, named: str) -> Pose | None:
        """Return T_imu_body. A twist's frame id is often empty, or the odometry's own frame."""
        context, history = self._context, self._context.history
        frames = [named, context.settings.base_frame.lstrip("/") or USUAL_BASE]
        if (key := (named, context.imu_frame, history.version)) != self._mount[0]:
            self._mount = (key, None)
            for frame in filter(None, frames):
                chain = history.chain(context.imu_frame, frame)
                if chain and all(link.static for link in chain[0] + chain[1]):
                    self.frame = frame
                    self._mount = (key, history.lookup(context.imu_frame, frame, None))
                    break
        if self._mount[1] is None and self._heard_time - self._first_time > SILENCE:
            context.health.warn(
                "odometry_frame",
                f"no static transform links the odometry's frame {named or frames[1]!r} to the "
                f"IMU's {context.imu_frame!r}, so it is left out; publish one on /tf_static",
            )
        return self._mount[1]
