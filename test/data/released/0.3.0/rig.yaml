# The rig of the survey of walk.
/**:
  ros__parameters:
    camera_rotation_xyzw: [-0.496392, 0.488613, -0.49107, 0.523166]
    camera_time_offset: 2.0e-05
    camera_position: [0.0009, 0.0028, -0.0016]
    marker_map: marker_map.yaml
