"""Answers transform queries with the real tf2: ROS 2's, or Debian's build for ROS 1.

It reads JSON on standard input and prints JSON. data/tf2_answers.json is its output for
test_transforms.scenario(), for machines that have neither.
"""

import json
import sys

import tf2_py
from geometry_msgs.msg import TransformStamped

try:
    from rclpy.time import Time

    def time_of(stamp_ns):
        return Time(nanoseconds=stamp_ns)

    def stamp_of(stamp_ns):
        return time_of(stamp_ns).to_msg()

except ImportError:
    import rospy

    def time_of(stamp_ns):
        return rospy.Time(*divmod(stamp_ns, 10**9))

    stamp_of = time_of


def answer(buffer, target, source, stamp_ns):
    try:
        found = buffer.lookup_transform_core(target, source, time_of(stamp_ns)).transform
    except tf2_py.TransformException:
        return None
    values = [getattr(found.translation, axis) for axis in "xyz"]
    return [round(v, 9) for v in values + [getattr(found.rotation, axis) for axis in "xyzw"]]


def main():
    transforms, queries = json.load(sys.stdin)
    buffer = tf2_py.BufferCore()
    for (stamp_ns, parent, child, position, quat), static in transforms:
        message = TransformStamped(child_frame_id=child)
        message.header.stamp, message.header.frame_id = stamp_of(stamp_ns), parent
        translation, rotation = message.transform.translation, message.transform.rotation
        translation.x, translation.y, translation.z = position
        rotation.x, rotation.y, rotation.z, rotation.w = quat
        (buffer.set_transform_static if static else buffer.set_transform)(message, "test")
    json.dump([answer(buffer, *query) for query in queries], sys.stdout)


if __name__ == "__main__":
    main()
