# Survey of walk, in metres. Its frame: level by the IMU, with the origin and the x axis from marker 1.
format: 2
markers:
  1: {position: [0.0000000, 0.0000000, 0.0000000], orientation_xyzw: [0.7056075, 0.0002365, -0.0002355, 0.7086028], size: 0.25}
  2: {position: [-0.6492137, 0.1000334, -0.1612140], orientation_xyzw: [0.6991493, -0.1060266, -0.1062384, 0.6990437], size: 0.25}
  3: {position: [-1.3007223, 0.0051056, 0.0002252], orientation_xyzw: [0.6763919, 0.2066564, 0.2052771, 0.6764972], size: 0.25}
  4: {position: [-1.8949029, -0.2762610, -0.1598897], orientation_xyzw: [0.6995940, 0.1039127, 0.1024867, 0.6994761], size: 0.25}
