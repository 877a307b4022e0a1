"""The estimator's state: the blocks of the rig's motion, and whatever the sources add to them.

The state stands at the time of the newest measurement. The IMU's history carries it forward to the
present for the output, and back for a measurement that is older still ("Late data" in
docs/theory.md). With a position it is an invariant extended Kalman filter whose covariance is kept
in plain world coordinates.
"""

import numpy as np

from ...geometry import batch, so3
from ...geometry.batch import Array
from ...geometry.so3 import Floats, Quaternion, Vector
from ...models.imu import GYRO_SCALE_SIGMA
from ...parameters.filter_settings import FilterSettings
from ..filter.blocks import Block, BlockState, RotationBlock
from ..tuning import LONG_MEMORY, SMALL_ANGLE, UNKNOWN_ANGLE, UNKNOWN_SPEED
from .propagation import Moment, Motion, coast, propagate
from .station import Station
from .strapdown import Integrals, Strapdown, between, bias_turn, significant

HEADING = 2  # the index of the attitude's error about the vertical


class State(BlockState):
    """A block that is not in the state is taken as known, and its Jacobians are passed over.

    Attributes:
        motion: the blocks that the IMU's history acts on. They come first.
        placed: whether the position means anything. Until then the velocity only holds the tilt.
        is_level: whether gravity defines the map's vertical, so that the map has no tilt.
        station: the pose for the Jacobians of what only motion shows.
        time_offset: the block of the first source that estimates its clock against the IMU's.
        present, present_covariance: the output, as of the last call of `refresh`. The covariance
            is that of the attitude, position and velocity, as far as they are in the state.
    """

    def __init__(self, strapdown: Strapdown) -> None:
        super().__init__()
        settings = strapdown.settings
        self.motion = Motion(
            RotationBlock("attitude", UNKNOWN_ANGLE**0.5),  # its value is R_world_gyro
            Block("position", 3),
            Block("velocity", 3),
            Block("gyro bias", 3, settings.initial_bias_sigma),
            Block("accelerometer bias", 3, settings.acceleration_bias_sigma),
            Block("map tilt", 2),  # m/s^2 of gravity along the map's x and y
            Block("gyro scale", 9, GYRO_SCALE_SIGMA),  # the gyro's matrix less the identity
        )
        self.attitude, self.position, self.velocity, self.bias, self.force_bias = self.motion[:5]
        self.map_tilt, self.gyro_scale = self.motion[5:]
        self.bias.value = self.initial_bias = strapdown.bias
        self.placed = self.is_level = False
        self.station = Station()
        self.time_offset = Block("no time offset", 1)
        self._clones: dict[Block, Block] = {}
        self._extras: list[Block] = []  # the sources' blocks that need a position
        self._mean_down: Floats = so3.ZERO
        self._vertical_age = 0.0
        for block in (self.attitude, self.bias, self.force_bias):
            self.add(block)
        self.begin(strapdown)

    @property
    def settings(self) -> FilterSettings:
        return self.strapdown.settings

    @property
    def now(self) -> float:
        """The time of the newest IMU sample; `time` is the state's own."""
        return self.strapdown.times[-1]

    @property
    def heading_variance(self) -> float:
        return self.covariance[HEADING, HEADING]

    @property
    def is_travelling(self) -> bool:
        """Whether the velocity is more than its own uncertainty explains."""
        return any(significant(self.velocity.value, self.marginal(self.velocity).diagonal().max()))

    def begin(self, strapdown: Strapdown) -> None:
        """Go on with a new history, whose gyro frame is the world."""
        self.strapdown = strapdown
        self.attitude.value = so3.IDENTITY
        self.time, self._integrals = self.now, strapdown.integrals_now()
        self.retune()

    def retune(self) -> None:
        self.bias.process_noise = self.settings.bias_noise**2
        self.force_bias.process_noise = self.settings.acceleration_bias_noise**2
        self._index()

    def estimate_position(self, wanted: bool) -> None:
        """Add or remove the position, and all that cannot be estimated without it."""
        if wanted == (self.position in self):
            return
        self.lose_position()
        own = [self.position, self.velocity, self.map_tilt]
        for block in own + self._extras + [self.gyro_scale] * (self.gyro_scale in self):
            if not wanted:
                self.remove(block)
            elif block in own:
                self._add_in_order(block)
            else:
                self.add(block)
        self.strapdown.gyro_noise_factor = 1.0  # It is measured only along with a position.
        self.forget_accelerometer()
        self.lose_position()

    def _add_in_order(self, block: Block) -> None:
        self.add(block, sum(other in self for other in self.motion[: self.motion.index(block)]))

    def add_with_position(self, *blocks: Block) -> None:
        """Keep a source's blocks in the state whenever the position is."""
        self._extras += blocks
        for block in blocks if self.position in self else ():
            self.add(block)

    def discard(self, block: Block) -> None:
        """Remove a source's block for good."""
        self.remove(block)
        self._clones.pop(block, None)
        if block in self._extras:
            self._extras.remove(block)

    def clone(self, block: Block, original: Block) -> None:
        """Keep the present error of `original`. A restart discards the clone."""
        self.add_copy(block, original)
        self._clones[block] = original

    def position_jump(self) -> Array:
        """Return the errors that a jump of the position along x, y or z makes, as three columns."""
        columns = self.identity[:, self.position.span].copy()
        for clone, original in self._clones.items():
            columns[clone.span] = columns[original.span]
        return columns

    def value(self, block: Block) -> Floats:
        """Return a vector block's estimate, or zeros while it is not in the state."""
        return block.value if block in self else (0.0,) * block.size

    # Time.

    def advance(self, time: float) -> None:
        """Move the state forward to `time`, unless it is there already."""
        if not time > self.time:
            return
        integrals = self.strapdown.integrals_at(time)
        moment, covariance = self.at(time, integrals), self.covariance
        moving, used = moment.transition.shape
        if self.placed:  # The accelerometer's bias acts in the station's axes.
            self.station.follow(moment.position, moment.quat_xyzw, self.is_travelling)
            by_bias = moment.transition[self.position.span.start :, self.force_bias.span]
            by_bias[:] = (self.station.turn @ by_bias.reshape(2, 3, 3)).reshape(6, 3)
        rows = moment.transition.dot(covariance[:used])
        rows[:, :moving] = rows[:, :used].dot(moment.transition.T) + moment.noise
        covariance[:moving], covariance[:, :moving] = rows, rows.T
        covariance.ravel()[:: len(covariance) + 1] += self.process_noise * (time - self.time)
        self.time, self._integrals = time, integrals
        self.attitude.value, self.velocity.value = moment.quat_world_gyro, moment.velocity
        if self.placed:
            self.position.value = moment.position
        else:
            self.reset(self.position, 0.0)
        if self.heading_variance > UNKNOWN_ANGLE:
            self._shrink_heading(1.0 - (UNKNOWN_ANGLE / self.heading_variance) ** 0.5)

    def at(self, time: float, integrals: Integrals | None = None) -> Moment:
        """Return the estimate at any time of the history.

        A measurement that was smoothed over time gives `integrals` that were smoothed alike.
        """
        if time == self.time and integrals is None:
            frame = self.attitude.value
            quat = so3.multiply(frame, self.strapdown.quat_at(time))
            place = (self.position.value, self.velocity.value)
            return Moment(time, *self._standing, frame, quat, *place, 0.0)
        span = between(self._integrals, integrals or self.strapdown.integrals_at(time))
        return propagate(self, self.motion, self.strapdown, self.time, time, span)

    def frame_at(self, integrals: Integrals) -> Quaternion:
        """Return R_world_gyro for a vector that was put into the gyro frame at another time."""
        span = between(self._integrals, integrals)
        return so3.turned(self.attitude.value, *bias_turn(span, self.bias.value))

    def refresh(self) -> None:
        """Carry the state to the newest IMU sample."""
        self.present = present = self.at(self.now)
        transition = present.transition
        used = transition.shape[1]
        self.present_covariance = (
            transition.dot(self.covariance[:used, :used]).dot(transition.T) + present.noise
        )
        if self.position in self:
            self._present_travel = self.strapdown.travel_now()
            offset = so3.rotate(present.quat_xyzw, self.force_bias.value)
            self._present_rest_force = so3.add(self.up_force, offset)

    def refresh_attitude(self) -> None:
        """Carry only R_world_gyro to the newest IMU sample."""
        self.present.quat_world_gyro = self.frame_at(self.strapdown.integrals_now())

    def present_joint(self, *blocks: Block) -> Array:
        """Return the joint covariance of some blocks at the newest IMU sample."""
        present, transition = self.at(self.now), self.identity.copy()
        moving, used = present.transition.shape
        transition[:moving, :used] = present.transition
        covariance = transition.dot(self.covariance).dot(transition.T)
        covariance[:moving, :moving] += present.noise
        indices = np.r_[tuple(block.span for block in blocks)]
        return covariance[np.ix_(indices, indices)]

    def motion_now(self) -> tuple[Vector, Vector]:
        """Return the position and the velocity at the newest IMU sample."""
        travel = (self._present_travel, self.strapdown.travel_now())
        return coast(self.present, *travel, self._present_rest_force, self.now - self.present.time)

    @property
    def up_force(self) -> Vector:
        """What an accelerometer at rest reads in the map's axes, in m/s^2."""
        x, y = self.map_tilt.value
        return (x, y, so3.GRAVITY)

    # Corrections.

    def correct(self, error: Array) -> None:
        super().correct(error)
        self.strapdown.set_bias(self.bias.value)
        covariance = self.covariance
        if self.position in self:
            # The invariant error's covariance stays as it is when the estimate moves, so ours
            # must not.
            moved = slice(self.position.span.start, self.velocity.span.stop)
            transport = batch.hat(error[moved].reshape(2, 3)).reshape(6, 3)
            covariance[moved] += transport.dot(covariance[self.attitude.span])
            covariance[:, moved] += covariance[:, self.attitude.span].dot(transport.T)
            if self.time_offset in self and self.is_travelling:
                # Likewise for the position that lies that offset along the velocity. Else each
                # correction of the velocity would pass for an acceleration that shows the offset.
                place, offset = self.position.span, self.time_offset.span
                change = error[self.velocity.span, None]
                covariance[place] += change.dot(covariance[offset])
                covariance[:, place] += covariance[:, offset].dot(change.T)
        self.covariance = 0.5 * (covariance + covariance.T)

    def restrict(self, gain: Array, moves: str) -> None:
        """Strip a gain of what its measurement cannot observe. No other rule holds a state.

        `moves` is "all", "tilt" or "heading". Gravity says nothing of the heading, nor of the bias
        about an axis that stays vertical. A linearised filter would still move both, because it
        takes its own corrections for motion. Without a position the accelerometer's bias is a
        consider state: the paper's law has none, yet it limits how well gravity gives the tilt.
        """
        if self.position not in self:
            gain[self.force_bias.span] = 0.0
        if moves == "all":
            return
        heading, bias = self._heading_direction()[:, None] * gain[HEADING], self.bias.span
        if moves == "heading":
            down = np.array(self.down())
            heading[bias] = down[:, None] * down.dot(gain[bias])
            gain[:] = heading
            return
        # Unit vectors that scatter by an angle a have a mean of length 1 - a^2 / 2. A smaller
        # scatter than SMALL_ANGLE may be the estimate's own.
        length = so3.norm(self._mean_down)
        hidden = 1.0 - min(max(2.0 * (1.0 - length) / SMALL_ANGLE**2 - 1.0, 0.0), 1.0)
        down = np.array(self._mean_down) / (length or 1.0)
        heading[bias] = hidden * down[:, None] * down.dot(gain[bias])
        gain -= heading

    def follow_vertical(self, dt: float) -> None:
        """Average where down is in the IMU's frame."""
        self._vertical_age = min(self._vertical_age + dt, LONG_MEMORY)
        change = so3.subtract(self.down(), self._mean_down)
        share = min(dt / self._vertical_age, 1.0)
        self._mean_down = so3.add(self._mean_down, so3.scaled(change, share))

    def down(self) -> Vector:
        """Return the present vertical in the IMU's frame."""
        return so3.rotate(so3.inverse(self.present.quat_xyzw), so3.DOWN)

    # Starts, which are the lock's to order.

    def turn(self, turn_world: Floats) -> None:
        """Turn the estimate, and leave the gyro frame where it is."""
        self._discard_clones()
        self.attitude.value = so3.normalize(so3.multiply(turn_world, self.attitude.value))
        about_vertical = so3.exp((0.0, 0.0, so3.yaw(turn_world)))
        self.velocity.value = so3.rotate(about_vertical, self.velocity.value)

    def set_heading(self, change: float, variance: float) -> None:
        """Turn about the vertical to a heading from a new source, which has that variance."""
        self._shrink_heading(1.0)
        self.orbit(self.position.value, change, variance)

    def orbit(self, pivot: Floats, angle: float, variance: float = 0.0) -> None:
        """Turn everything about the vertical through `pivot`, and add a variance to that turn."""
        turn = so3.exp((0.0, 0.0, angle))
        self.turn(turn)
        radius = so3.rotate(turn, so3.subtract(self.position.value, pivot))
        self.position.value, rotation = so3.add(pivot, radius), self.identity.copy()
        for block in filter(self.__contains__, (self.attitude, self.position, self.velocity)):
            rotation[block.span, block.span] = so3.matrix(turn)
        direction = self._heading_direction()
        if self.placed:
            direction[self.position.span] = (-radius[1], radius[0], 0.0)
        self.covariance = rotation.dot(self.covariance).dot(rotation.T)
        self.covariance += variance * np.outer(direction, direction)

    def place(self, position: Floats, time: float, variances: Floats | float) -> None:
        """Start the position from where the IMU was at a recent time."""
        if self.position not in self:
            return
        # Only a placed estimate can learn the gyro's scale. Until then it is `gyro_scale_noise`.
        if self.settings.self_calibrate and self.gyro_scale not in self:
            self._add_in_order(self.gyro_scale)
        self._discard_clones()
        self.reset(self.position, variances)
        shift = so3.subtract(position, self.at(time).position)
        self.position.value, self.placed = so3.add(self.position.value, shift), True
        self.set_level(self.is_level)

    def set_level(self, is_level: bool) -> None:
        """Give the map's tilt its prior, once there is a position for which it matters."""
        self.is_level = is_level
        if self.placed and not (is_level or self.marginal(self.map_tilt).any()):
            self.inflate({self.map_tilt: (so3.GRAVITY * self.settings.map_tilt_sigma) ** 2})

    def lose_position(self) -> None:
        self._discard_clones()
        self.placed, self.position.value = False, so3.ZERO
        self.reset(self.position, 0.0)
        self.forget_velocity()

    def forget_velocity(self) -> None:
        self.velocity.value = so3.ZERO
        self.reset(self.velocity, UNKNOWN_SPEED**2)

    def forget_accelerometer(self) -> None:
        self.forget(self.force_bias)
        self.forget(self.map_tilt)

    def _discard_clones(self) -> None:
        for block in list(self._clones):
            self.discard(block)

    def _index(self) -> None:
        super()._index()
        if self.blocks:
            moving = 9 if self.position in self and self.velocity in self else 3
            self._standing = (np.eye(moving), np.zeros((moving, moving)))

    def _heading_direction(self) -> Array:
        """Return the error that a turn of everything about the vertical makes, for one radian."""
        direction = self.identity[HEADING].copy()
        if self.velocity in self:
            x, y, _ = self.velocity.value
            direction[self.velocity.span] = (-y, x, 0.0)
        for clone, original in self._clones.items():
            direction[clone.span] = direction[original.span]
        return direction

    def _shrink_heading(self, share: float) -> None:
        """Take a share of the heading's error out of the covariance, with all that it turns."""
        shrink = self.identity.copy()
        shrink[:, HEADING] -= share * self._heading_direction()
        self.covariance = shrink.dot(self.covariance).dot(shrink.T)
