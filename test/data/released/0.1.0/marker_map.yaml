# Fixed markers, for the parameter marker_map: the centre of each in the world frame, in metres.
# A marker that is not listed here is looked up in TF as marker_<id>.
format: 1
markers:
  1: [2.13, -0.54, 1.28]
  2: [2.13, 0.54, 1.12]
