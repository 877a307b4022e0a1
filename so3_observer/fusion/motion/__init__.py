"""How the IMU moves the state: the attitude alone, or with the position and velocity."""
