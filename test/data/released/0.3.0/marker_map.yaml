# Survey of walk, in metres. Its frame: level by the IMU, with the origin and the x axis from marker 1.
format: 3
markers:
  1: {position: [0.0000000, 0.0000000, 0.0000000], orientation_xyzw: [0.7069916, -0.0008772, 0.0008769, 0.7072208], size: 0.25, sigma: 0.001932, angle_sigma: 0.002936}
  2: {position: [-0.6493478, 0.0989774, -0.1620733], orientation_xyzw: [0.7000378, -0.1057950, -0.1040566, 0.6985175], size: 0.25, sigma: 0.000933, angle_sigma: 0.002533}
  3: {position: [-1.2997002, 0.0012886, -0.0039357], orientation_xyzw: [0.6751757, 0.2091515, 0.2103016, 0.6754011], size: 0.25, sigma: 0.000813, angle_sigma: 0.002406}
  4: {position: [-1.8907943, -0.2874293, -0.1651216], orientation_xyzw: [0.6987537, 0.1039830, 0.1056265, 0.6998385], size: 0.25, sigma: 0.001962, angle_sigma: 0.003922}
