# Every parameter with its default. Copy this file, and keep the lines that you change.
# Written by tools/reference.py.
/**:
  ros__parameters:

    # ---- Marker, reference, observer
    # The camera's optical frame; empty takes it from the messages.
    camera_frame: ""
    # The topic of the lines of sight.
    line_of_sight_topic: line_of_sight
    # A [calibration file](rig.md#calibration-files), used in place of CameraInfo.
    calibration_file: ""
    # Which camera of a file that has several.
    calibration_camera: cam0

    # ---- Marker
    # Turn off if another detector gives the lines of sight.
    detect_markers: true
    # The camera's topic; for several cameras, theirs with commas between.
    image_topic: camera/image_raw
    # Which of several cameras a marker node serves, from 1; 0 means all. (0 to 16)
    camera_number: 0
    # The CameraInfo topic; empty means camera_info beside the image.
    camera_info_topic: ""
    # AprilTagDetectionArray from apriltag_ros, in place of the images and our detector.
    detections_topic: ""
    # auto takes <image_topic>/compressed when nobody publishes raw images. (auto, raw, compressed)
    image_transport: auto
    # Any predefined OpenCV dictionary, or an AprilTag 3 family.
    dictionary: DICT_6X6_250
    # apriltag is AprilTag 3, from the pip package pyapriltags; auto takes it for the families that
    # OpenCV lacks. (auto, opencv, apriltag)
    detector: auto
    # Width of the black border; Kalibr's is 2. (1 to 4)
    border_bits: 1
    # The images are rectified: use P and R. A topic named image_rect implies it.
    rectified: false
    # The pixels on detections_topic are those of the rectified image.
    detections_rectified: true
    # The images are a resized copy of what was calibrated.
    scale_calibration: false
    # Follow markers in windows; off searches all of every image.
    track_markers: true

    # ---- Gravity, reference, observer
    # The IMU's frame; empty takes it from the messages.
    imu_frame: ""

    # ---- Gravity, observer
    # The IMU's topic.
    imu_topic: imu/data_raw
    # An Imu topic with the accelerations, if imu_topic has only the rates. Empty means accel/sample
    # beside a RealSense's gyro/sample, and else imu_topic.
    acceleration_topic: ""
    # Unit of the IMU's rates. (rad/s, deg/s)
    gyro_unit: rad/s
    # Unit of the IMU's accelerations. (m/s^2, g)
    acceleration_unit: m/s^2
    # For a driver that reads -g along up at rest, against REP 145.
    invert_acceleration: false
    # Turn off if the driver removes gravity.
    use_gravity: true
    # arrival takes the time of reception, for a driver with no usable stamps. (header, arrival)
    imu_stamps: header

    # ---- Reference, observer
    # The frame of the positions and of the attitude.
    world_frame: world
    # external takes positions from TF or pose_topic; markers estimates them from the map alone;
    # auto takes external ones while they come, and else the markers. (auto, external, markers)
    position_source: auto
    # The TF topic; the static one is this with _static.
    tf_topic: /tf
    # If set, /tf gets the correction from world_frame to this frame, as in REP 105. With no
    # odometry_topic, TF from this frame is the odometry.
    odom_frame: ""
    # The frame that pose, odometry and /tf report; empty means the IMU's.
    base_frame: ""
    # Our frame on /tf; empty means so3_estimate under the node's namespace.
    estimate_frame: ""
    # Publish <estimate_frame>_bias, whose translation is the bias.
    publish_bias_frame: true
    # The axis of world_frame that points up. (+z, +y, -z, -y, +x, -x)
    world_up: +z
    # Unit of the pose topics, and of transforms whose parent is world_frame. (m, cm, mm)
    position_unit: m
    # A marker's frame is this and its id.
    marker_frame_prefix: marker_
    # A YAML file of fixed markers, which goes before TF.
    marker_map: ""
    # Add new markers to the map, and place moved ones again, [as the rig goes](mapping.md).
    update_map: false
    # Where the node saves that map, at shutdown and on ~/save_map; it may be marker_map.
    map_output: ""
    # Which of the map's marker axes point right, up and out of the face; -x,-y,z is half a turn.
    # check finds it.
    marker_axes: 'x,y,z'
    # The robot's [position](rig.md#positions), in place of TF.
    pose_topic: ""
    # Latitude and longitude in degrees, and height in metres, of the world's origin, for a
    # NavSatFix on pose_topic.
    # gnss_origin: []
    # The same for markers, each as id=topic.
    # marker_pose_topics: []
    # The tracked frame: what pose_topic locates, or a TF frame not linked to the camera.
    body_frame: ""
    # From the tracked point to the camera, where TF does not say: in the body's axes, or the IMU's
    # if the body has no attitude. (-100 to 100 m)
    lever_arm: [0.0, 0.0, 0.0]
    # The same to the IMU; empty means at the camera. (-100 to 100 m)
    # imu_lever_arm: []
    # Added to the IMU's stamps. (s)
    imu_time_offset: 0.0
    # Added to the camera's stamps; negative if they are late. (s)
    camera_time_offset: 0.0
    # Added to the stamps of TF and of the pose topics. (s)
    mocap_time_offset: 0.0
    # Added further to the stamps of pose_topic alone. (s)
    pose_time_offset: 0.0
    # How long an image waits for positions that come later. (0 to 2.5 s)
    max_wait: 0.5

    # ---- Observer
    # constant is the paper's law; riccati takes matrix gains from the noise parameters. (constant,
    # riccati)
    gain_mode: constant
    # Attitude gain k_R. (0 to 10000 1/s)
    k_r: 4.0
    # Bias gain k_gamma. (0 to 10000 1/s^2)
    k_gamma: 1.0
    # Weight of each line of sight in constant mode. (0 to 1000)
    marker_weight: 1.0
    # Weight of gravity in constant mode. (0 to 1000)
    gravity_weight: 0.05
    # Gyro noise density. (1e-07 to 1 rad/s/sqrt(Hz))
    gyro_noise: 0.0008
    # Further gyro noise density for each rad/s of rate: scale and alignment errors. (0 to 1
    # 1/sqrt(Hz))
    gyro_scale_noise: 0.002
    # Random walk of the gyro bias. (0 to 1 rad/s/sqrt(s))
    bias_noise: 7.0e-05
    # Least noise density of the gravity direction; more is measured and added. (1e-06 to 1
    # rad/sqrt(Hz))
    gravity_noise: 0.015
    # Least noise of a line of sight on each axis, or a fifth of it for a marker with corners; more
    # is measured and added. (1e-06 to 1 rad)
    sighting_noise: 0.001
    # How far the bias may be from its initial value. (1e-06 to 10 rad/s)
    initial_bias_sigma: 0.2
    # A line of sight is an outlier beyond both this angle and four standard deviations. (0.001 to
    # 3.2 rad)
    outlier_angle: 0.012
    # Apply a late sighting at its own stamp.
    compensate_delay: true
    # Compare the accelerometer with gravity plus the acceleration of the positions.
    compensate_acceleration: true
    # Smooth gravity in the gyro's frame, with Riccati gains while no marker is seen. Off, each
    # sample is normalised and applied as in the paper, with no compensation.
    smooth_gravity: true
    # Find the bias with Riccati gains at a start, then hand over to the constant ones.
    fast_start: true
    # Leave out directions that disagree.
    reject_outliers: true
    # Start again from the directions when that is plainly better.
    reinitialize: true
    # Accelerometer noise density, for the inertial filter. (1e-06 to 10 m/s^2/sqrt(Hz))
    acceleration_noise: 0.02
    # Further accelerometer noise density for each m/s^2 of acceleration. (0 to 1 1/sqrt(Hz))
    acceleration_scale_noise: 0.005
    # Random walk of the accelerometer's bias. (0 to 1 m/s^2/sqrt(s))
    acceleration_bias_noise: 0.001
    # How large the accelerometer's bias may be. (1e-06 to 10 m/s^2)
    acceleration_bias_sigma: 0.1
    # How far the markers' world may be from level. (0 to 0.2 rad)
    map_tilt_sigma: 0.01
    # Least noise density of the magnetic field's direction. (1e-05 to 10 rad/sqrt(Hz))
    magnetometer_noise: 0.03
    # How far magnetic north lies east of the world's y axis. (-3.2 to 3.2 rad)
    magnetic_declination: 0.0
    # A position less certain than this is not published. (0.001 to 10000 m)
    max_position_sigma: 0.5
    # The inertial filter refines each camera's mounting, time offset, readout time and focal
    # length, and the gyro's scale.
    self_calibrate: true
    # How well the camera's given mounting is known, about each axis. The default suits a URDF. A
    # smaller one also takes its focal length as known better. (1e-05 to 0.2 rad)
    camera_rotation_sigma: 0.0175
    # The floor is flat but for ramps, and the height's sigma never withholds the position. The
    # correction to odom_frame has only x, y and yaw.
    two_d_mode: false
    # Rotation from the optical frame to the IMU's; empty takes it from TF.
    # camera_rotation_xyzw: []
    # The camera's position in the IMU's frame; empty takes it from TF. (-100 to 100 m)
    # camera_position: []
    # From the first row's exposure to the last's; the stamp is the middle row's. 0 is a global
    # shutter, and a negative time a picture that is turned upside down. (-0.2 to 0.2 s)
    camera_readout_time: 0.0
    # The true focal length over the calibrated one. (0.5 to 2)
    camera_focal_scale: 1.0
    # The wheels' [odometry](wheels.md): Odometry, TwistStamped or TwistWithCovarianceStamped.
    odometry_topic: ""
    # How far ahead that correction is dated, as in AMCL. (0 to 10 s)
    transform_tolerance: 0.1
    # 3 x 3 by rows: the true rate is this times the gyro's. calibrate finds it. (-100 to 100)
    # gyro_matrix: []
    # Take the heading from the magnetic field too.
    use_magnetometer: false
    # MagneticField, in any unit.
    magnetometer_topic: imu/mag
    # Taken from each magnetometer sample, in its unit.
    hard_iron: [0.0, 0.0, 0.0]
    # 3 x 3 by rows, applied after hard_iron. (-100 to 100)
    # soft_iron: []
    # The first attitude; empty takes it from the first directions.
    # initial_attitude_xyzw: []
    # The first gyro bias. (-10 to 10 rad/s)
    initial_bias: [0.0, 0.0, 0.0]
    # Added to the gyro, as in the paper's experiment. (-10 to 10 rad/s)
    artificial_bias: [0.0, 0.0, 0.0]
    # B_gamma of Theorem 1: the largest bias expected. (0 to 10 rad/s)
    bias_bound: 0.5
    # The gyro's full scale; 0 detects clipping. (0 to 1000 rad/s)
    gyro_range: 0.0
    # How far camera stamps may be from the newest IMU stamp. (0.01 to 3.5 s)
    max_camera_delay: 1.0
    # A TF frame with the IMU's true attitude, for scoring only.
    truth_frame: ""
    # The highest rate on /tf; 0 publishes nothing there. (0 to 10000 Hz)
    tf_rate: 100.0
    # The side of the markers that update_map adds; 0 means the map's commonest, or with no map what
    # markers prints. (0 to 10 m)
    new_marker_size: 0.0
    # Where the node keeps the bias between runs; replay ignores it.
    bias_file: ""
