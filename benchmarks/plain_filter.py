"""The standing baseline: a textbook error-state Kalman filter, with no gate, hold or restart.

Its 21 states are the usual 15, the wheels' scale, and the camera's rotation, time offset and
readout time. It has three advantages: it is handed a start 3 degrees and 0.1 m from the truth, it
gets each image with no latency, and its noises are those of the warehouse's robot.
"""

import numpy as np
from recordings import Events, Result

from so3_observer.bags.trajectory import TruthFile
from so3_observer.geometry import batch, so3
from so3_observer.models.camera import Reprojection, Rig, row_coordinates
from so3_observer.models.lens import Rays
from so3_observer.simulation.sensors import IMU, LINE_OF_SIGHT, ODOMETRY, TF_STATIC, feed
from so3_observer.stages.pipeline import Pipeline

TURN, PLACE, SPEED, GYRO, FORCE, MOUNT = (slice(start, start + 3) for start in range(0, 18, 3))
SCALE, OFFSET, READOUT = 18, 19, 20
FIRST_SIGMAS = np.r_[np.repeat((0.05, 0.1, 1.0, 0.02, 0.1, 0.03), 3), 0.05, 0.03, 0.02]
WALKS = np.r_[np.repeat((5e-4, 0.0, 0.02, 5e-5, 1e-3, 3e-4), 3), 0.0, 0.0, 0.0]  # each a sqrt(s)
CORNER_NOISE, SLIP = 1e-3, 0.1  # rad, and a share of the speed


def exp(turn: np.ndarray) -> np.ndarray:
    return np.array(so3.matrix(so3.exp(turn.tolist())))


class PlainFilter:
    """`x` holds the vectors; the two rotations are apart from it."""

    def __init__(self, R_world_imu: np.ndarray, position: np.ndarray) -> None:
        self.R, self.remount, self.rate = R_world_imu, np.eye(3), np.zeros(3)
        self.x, self.P = np.zeros(21), np.diag(FIRST_SIGMAS**2)
        self.x[PLACE] = position

    def propagate(self, gyro: np.ndarray, force: np.ndarray, dt: float) -> None:
        x, self.rate = self.x, gyro - self.x[GYRO]
        push = self.R @ exp(0.5 * dt * self.rate) @ (force - x[FORCE])
        change = dt * (push - so3.UP_FORCE)
        self.R = self.R @ exp(dt * self.rate)
        x[PLACE] += dt * (x[SPEED] + 0.5 * change)
        x[SPEED] += change
        F = np.eye(21)
        F[TURN, GYRO] = F[SPEED, FORCE] = -dt * self.R
        F[PLACE, SPEED], F[SPEED, TURN] = dt * np.eye(3), -dt * batch.hat(push)
        self.P = F @ self.P @ F.T + dt * np.diag(WALKS**2)
        self.P[TURN, TURN] += dt * 1e-6 * self.rate.dot(self.rate) * np.eye(3)

    def see(self, corners: np.ndarray, rays: np.ndarray, mount: tuple, ahead: float) -> None:
        """Take a marker that was seen `ahead` seconds after the last IMU sample."""
        x, H, rows, centre = self.x, np.zeros((8, 21)), row_coordinates(rays), corners.mean(axis=0)
        camera = (self.remount @ so3.matrix(mount[1]), np.array(mount[0]), np.zeros((1, 1)))
        rig = Rig(self.R, x[PLACE], x[SPEED], self.R @ self.rate, *camera)
        delays = (ahead + x[OFFSET] + x[READOUT] * rows)[None]
        model = Reprojection(Rays(rays[None]), rig, centre[None], (corners - centre)[None], delays)
        H[:, TURN], H[:, PLACE] = model.by_attitude[0], -model.by_marker_position[0]
        H[:, MOUNT] = model.by_rotation[0]
        H[:, OFFSET:] = np.concatenate(model.by_time(rows[None], rig.velocity, rig.rate), 2)[0]
        self.update(H, model.residuals[0], CORNER_NOISE * np.repeat((0.5, 1.0), (2, 6)))

    def roll(self, speed: float, mount: tuple) -> None:
        """Take the wheels' forward speed; the base moves neither sideways nor upward."""
        x, H, to_base = self.x, np.zeros((3, 21)), np.transpose(so3.matrix(mount[1]))
        H[:, SPEED], H[0, SCALE] = to_base @ self.R.T, speed
        H[:, TURN] = H[:, SPEED] @ batch.hat(x[SPEED])
        residual = H[:, SPEED] @ x[SPEED] + to_base @ np.cross(self.rate, mount[0])
        residual[0] -= (1.0 - x[SCALE]) * speed
        self.update(H, residual, np.full(3, 0.01 + SLIP * (abs(speed) + so3.norm(self.rate))))

    def update(self, H: np.ndarray, residual: np.ndarray, sigmas: np.ndarray) -> None:
        S = H @ self.P @ H.T + np.diag(sigmas**2)
        S *= max(residual @ np.linalg.solve(S, residual) / (4.0 * len(residual)), 1.0)  # Huber
        gain = np.linalg.solve(S, H @ self.P).T
        self.P -= gain @ S @ gain.T
        self.P, error = 0.5 * (self.P + self.P.T), gain @ residual
        self.x -= error
        self.R, self.remount = exp(-error[TURN]) @ self.R, exp(-error[MOUNT]) @ self.remount


def with_plain_filter(events: Events, markers: dict, truth: TruthFile) -> Result:
    events, pipeline = list(events), Pipeline({})
    for event in (event for event in events if event.topic == TF_STATIC):
        feed(pipeline, event)
    samples = [
        (topic, data) for _, topic, data in events if topic in (IMU, LINE_OF_SIGHT, ODOMETRY)
    ]
    plain, last, rows, lookup = None, None, [], pipeline.positions.history.lookup
    for topic, data in sorted(samples, key=lambda sample: sample[1].stamp_ns):
        if plain is None:
            if topic == IMU and np.isfinite(quat := truth(np.array([data.stamp_ns]))[0]).all():
                start = exp(np.array((0.02, -0.02, 0.04))) @ batch.matrix(quat)
                plain = PlainFilter(start, truth.positions(np.array([data.stamp_ns]))[0] + 0.06)
                last = data
            continue
        dt = (data.stamp_ns - last.stamp_ns) / 1e9
        if topic == IMU:
            means = np.mean([(item.gyro, item.acceleration) for item in (last, data)], axis=0)
            plain.propagate(*means, dt)
            last, sigmas = data, np.sqrt(plain.P.diagonal()[:6])
            rows.append(
                (data.stamp_ns, so3.from_matrix(plain.R.tolist()), *[*plain.x[PLACE]], *sigmas)
            )
        elif topic == ODOMETRY:
            plain.roll(data.twist[0], lookup(last.frame, data.frame, None))
        else:
            for id_ in data.corners.keys() & markers.keys():
                seen = np.array(markers[id_].corners()), np.array(data.corners[id_])
                plain.see(*seen, lookup(last.frame, data.frame, None), dt)
    stamps, quats, *columns = map(np.array, zip(*rows))
    positions, sigmas, position_sigmas = np.hsplit(np.transpose(columns), 3)
    return Result(stamps, quats, sigmas, positions, None, position_sigmas)
