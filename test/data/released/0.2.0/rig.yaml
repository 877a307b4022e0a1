# Calibration from walk
#   camera_rotation_xyzw       [-0.495991, 0.487173, -0.493292, 0.522799] +- 0.14 deg
#   from the present mounting  0.20 deg: within three sigma, so that is kept
#   camera_time_offset         -0.5 ms +- 0.3
#   camera_position            [0.0149, -0.0001, -0.0099] m +- 0.007
#   median residual after      0.122 deg on lines of sight
/**:
  ros__parameters:
    marker_map: marker_map.yaml
    camera_rotation_xyzw: [-0.497319, 0.48732, -0.49232, 0.522316]
    camera_time_offset: -0.00049
    camera_position: [0.0149, -0.0001, -0.0099]
