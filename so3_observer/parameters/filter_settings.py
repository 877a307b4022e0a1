"""The parameters of the filters."""

from dataclasses import dataclass

from .definition import Settings, parameter


@dataclass(frozen=True)
class FilterSettings(Settings):
    """The gains, the sensors' noise, and a switch for each addition to the paper's observer."""

    gain_mode: str = parameter(
        "constant",
        "`constant` is the paper's law; `riccati` takes matrix gains from the noise parameters.",
        choices=("constant", "riccati"),
        live=True,
    )
    k_r: float = parameter(4.0, "Attitude gain k_R.", "1/s", limits=(0.0, 1e4), live=True)
    k_gamma: float = parameter(1.0, "Bias gain k_gamma.", "1/s^2", limits=(0.0, 1e4), live=True)
    marker_weight: float = parameter(
        1.0, "Weight of each line of sight in `constant` mode.", limits=(0.0, 1e3), live=True
    )
    gravity_weight: float = parameter(
        0.05, "Weight of gravity in `constant` mode.", limits=(0.0, 1e3), live=True
    )
    gyro_noise: float = parameter(
        8e-4, "Gyro noise density.", "rad/s/sqrt(Hz)", limits=(1e-7, 1.0), live=True
    )
    gyro_scale_noise: float = parameter(
        2e-3,
        "Further gyro noise density for each rad/s of rate: scale and alignment errors.",
        "1/sqrt(Hz)",
        limits=(0.0, 1.0),
        live=True,
    )
    bias_noise: float = parameter(
        7e-5, "Random walk of the gyro bias.", "rad/s/sqrt(s)", limits=(0.0, 1.0), live=True
    )
    gravity_noise: float = parameter(
        0.015,
        "Least noise density of the gravity direction; more is measured and added.",
        "rad/sqrt(Hz)",
        limits=(1e-6, 1.0),
        live=True,
    )
    sighting_noise: float = parameter(
        1e-3,
        "Least noise of a line of sight on each axis, or a fifth of it for a marker with corners; "
        "more is measured and added.",
        "rad",
        limits=(1e-6, 1.0),
        live=True,
    )
    initial_bias_sigma: float = parameter(
        0.2, "How far the bias may be from its initial value.", "rad/s", limits=(1e-6, 10.0)
    )
    outlier_angle: float = parameter(
        0.012,
        "A line of sight is an outlier beyond both this angle and four standard deviations.",
        "rad",
        limits=(1e-3, 3.2),
        live=True,
    )
    compensate_delay: bool = parameter(True, "Apply a late sighting at its own stamp.")
    compensate_acceleration: bool = parameter(
        True, "Compare the accelerometer with gravity plus the acceleration of the positions."
    )
    smooth_gravity: bool = parameter(
        True,
        "Smooth gravity in the gyro's frame, with Riccati gains while no marker is seen. Off, "
        "each sample is normalised and applied as in the paper, with no compensation.",
    )
    fast_start: bool = parameter(
        True, "Find the bias with Riccati gains at a start, then hand over to the constant ones."
    )
    reject_outliers: bool = parameter(True, "Leave out directions that disagree.", live=True)
    reinitialize: bool = parameter(
        True, "Start again from the directions when that is plainly better.", live=True
    )
    acceleration_noise: float = parameter(
        0.02,
        "Accelerometer noise density, for the inertial filter.",
        "m/s^2/sqrt(Hz)",
        limits=(1e-6, 10.0),
        live=True,
    )
    acceleration_scale_noise: float = parameter(
        5e-3,
        "Further accelerometer noise density for each m/s^2 of acceleration.",
        "1/sqrt(Hz)",
        limits=(0.0, 1.0),
        live=True,
    )
    acceleration_bias_noise: float = parameter(
        1e-3,
        "Random walk of the accelerometer's bias.",
        "m/s^2/sqrt(s)",
        limits=(0.0, 1.0),
        live=True,
    )
    acceleration_bias_sigma: float = parameter(
        0.1, "How large the accelerometer's bias may be.", "m/s^2", limits=(1e-6, 10.0)
    )
    map_tilt_sigma: float = parameter(
        0.01, "How far the markers' world may be from level.", "rad", limits=(0.0, 0.2)
    )
    magnetometer_noise: float = parameter(
        0.03,
        "Least noise density of the magnetic field's direction.",
        "rad/sqrt(Hz)",
        limits=(1e-5, 10.0),
        live=True,
    )
    magnetic_declination: float = parameter(
        0.0,
        "How far magnetic north lies east of the world's y axis.",
        "rad",
        limits=(-3.2, 3.2),
    )
    max_position_sigma: float = parameter(
        0.5,
        "A position less certain than this is not published.",
        "m",
        limits=(1e-3, 1e4),
        live=True,
    )
    self_calibrate: bool = parameter(
        True,
        "The inertial filter refines each camera's mounting, time offset, readout time and focal "
        "length, and the gyro's scale.",
    )
    camera_rotation_sigma: float = parameter(
        0.0175,
        "How well the camera's given mounting is known, about each axis. The default suits a URDF. "
        "A smaller one also takes its focal length as known better.",
        "rad",
        limits=(1e-5, 0.2),
    )
    two_d_mode: bool = parameter(
        False,
        "The floor is flat but for ramps, and the height's sigma never withholds the position. "
        "The correction to `odom_frame` has only x, y and yaw.",
        live=True,
    )
