"""Builds so3_observer as an ament_python package and as a wheel."""

from glob import glob

from setuptools import find_packages, setup

NAME = "so3_observer"
NODES = [
    "marker_node",
    "gravity_node",
    "reference_node",
    "observer_node",
    "simulator_node",
    "all_nodes",
]

setup(
    name=NAME,
    version="0.4.0",
    description="Attitude, gyro bias and position from an IMU and a camera that sees markers",
    license="Apache-2.0",
    maintainer="so3_observer maintainers",
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={NAME: ["py.typed"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        (f"share/{NAME}/launch", glob("launch/*.launch.py")),
        (f"share/{NAME}/config", glob("config/*")),
    ],
    install_requires=[
        "matplotlib>=3.5",
        "mcap>=1.1",
        "numpy>=1.21",
        "opencv-python-headless>=4.7",
        "pyyaml",
        "rosbags>=0.11,<0.12",
        "scipy>=1.8",
        "tqdm",
        "zstandard",
    ],
    extras_require={"test": ["hypothesis", "pytest"], "apriltag": ["pyapriltags"]},
    entry_points={
        "console_scripts": [
            f"so3-observer = {NAME}.cli:main",
            *(f"{node} = {NAME}.nodes.main:{node}" for node in NODES),
        ]
    },
)
