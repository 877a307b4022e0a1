"""Writes the source of a message package that the ROS 2 wheels lack: `interfaces.py NAME FOLDER`.

The layouts are the ones that replay decodes with, so the live tests hold those against real DDS.
"""

import sys
from pathlib import Path

from so3_observer.bags.decoding import OTHER_TYPES

CMAKE = """cmake_minimum_required(VERSION 3.8)
project({name})
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(geometry_msgs REQUIRED)
rosidl_generate_interfaces({name} {files} DEPENDENCIES geometry_msgs std_msgs)
ament_export_dependencies(rosidl_default_runtime)
ament_package()
"""
MANIFEST = """<?xml version="1.0"?>
<package format="3">
  <name>{name}</name>
  <version>0.0.0</version>
  <description>Stands in for {name} in the development environment.</description>
  <maintainer email="maintainers@example.org">so3_observer maintainers</maintainer>
  <license>Apache-2.0</license>
  <buildtool_depend>rosidl_default_generators</buildtool_depend>
  <depend>geometry_msgs</depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export><build_type>ament_cmake</build_type></export>
</package>
"""


def main(name: str, folder: Path) -> None:
    (folder / "msg").mkdir(parents=True)
    files = []
    for type_name, definition in OTHER_TYPES.items():
        if type_name.startswith(f"{name}/"):
            files.append(f"{type_name.removeprefix(f'{name}/')}.msg")
            (folder / files[-1]).write_text(definition + "\n")
    (folder / "CMakeLists.txt").write_text(CMAKE.format(name=name, files=" ".join(files)))
    (folder / "package.xml").write_text(MANIFEST.format(name=name))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
