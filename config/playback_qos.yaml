# For `ros2 bag play`: latch the static transforms even if the bag recorded no QoS, so that a node
# that starts late, or again, still gets them.
/tf_static:
  history: keep_last
  depth: 100
  reliability: reliable
  durability: transient_local
