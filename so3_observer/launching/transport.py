"""Chooses the Fast DDS profile for a process on the image path."""

from collections.abc import Mapping
from pathlib import Path

OLD_VARIABLE, NEW_VARIABLE = "FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE"
USERS_OWN = (OLD_VARIABLE, NEW_VARIABLE, "FASTDDS_BUILTIN_TRANSPORTS")
BEFORE_FAST_DDS_3 = ("humble", "iron", "jazzy")


def large_image_environment(config: Path, environment: Mapping[str, str]) -> dict[str, str]:
    """Return the variables to add: none, if the user has set up the transport."""
    if any(environment.get(name) for name in USERS_OWN):
        return {}
    distribution = environment.get("ROS_DISTRO", "jazzy")
    local = environment.get("ROS_LOCALHOST_ONLY") == "1"
    if distribution != "humble":  # Humble ignores the range.
        local |= environment.get("ROS_AUTOMATIC_DISCOVERY_RANGE") in ("LOCALHOST", "OFF")
    profile = config / ("fastdds_localhost.xml" if local else "fastdds.xml")
    return {OLD_VARIABLE if distribution in BEFORE_FAST_DDS_3 else NEW_VARIABLE: str(profile)}
