format: 1
gyro_bias: [0.10000000, 0.30000000, -0.20000000]  # rad/s, IMU frame
