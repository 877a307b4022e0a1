"""Other programs' calibration files, each turned into the entries of a ROS calibration."""

import re
import xml.etree.ElementTree as ElementTree
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files import read_text, read_yaml

ACCEPTED = "ROS (YAML or .ini), OpenCV (YAML, XML or JSON), Kalibr, VINS, ORB-SLAM3 or Basalt"
Entries = dict[Any, Any]
_PINHOLE = ("fx", "fy", "cx", "cy")
# A format's name for a lens: ours, and the names of its coefficients in our order.
_BASALT = {
    "pinhole": ("plumb_bob", ()),
    "kb4": ("equidistant", ("k1", "k2", "k3", "k4")),
    "pinhole-radtan8": ("rational_polynomial", ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")),
}
_ORB_SLAM = {
    "PinHole": ("plumb_bob", ("k1", "k2", "p1", "p2", "k3")),
    "Rectified": ("plumb_bob", ()),
    "KannalaBrandt8": ("equidistant", ("k1", "k2", "k3", "k4")),
}
_VINS = {
    "PINHOLE": ("plumb_bob", ("k1", "k2", "p1", "p2")),
    "KANNALA_BRANDT": ("equidistant", ("k2", "k3", "k4", "k5")),
}


def read_entries(path: str | Path, camera: str) -> Entries:
    """`camera` is cam0, cam1 and so on, for a file that has several."""
    text = read_text(path).strip()
    is_ini = re.search(r"^\s*camera matrix\s*$", text, re.M)
    is_orb_slam = re.search(r"^\s*Camera1?\.(type|fx)\s*:", text, re.M)
    document = None if is_ini or is_orb_slam or text.startswith("<") else read_yaml(path)
    try:
        if is_orb_slam:
            return _orb_slam(_orb_slam_values(text), camera)
        if is_ini:
            return _ini(text, camera)
        return _from_document(_xml(text) if text.startswith("<") else document, camera)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: an entry is missing or malformed ({error!s:.60})") from None


def _from_document(document: Any, camera: str) -> Entries:
    if not isinstance(document, dict):
        raise InputError(f"it is not a calibration of {ACCEPTED}")
    if "value0" in document:
        index = _index(camera, len(document["value0"]["intrinsics"]))
        lens, size = (document["value0"][key][index] for key in ("intrinsics", "resolution"))
        return _entries("Basalt", _BASALT, lens["camera_type"], lens["intrinsics"], size)
    if "Camera.type" in document or "Camera.fx" in document:
        return _orb_slam(document, camera)
    if "projection_parameters" in document:
        values = {**document.get("distortion_parameters", {}), **document["projection_parameters"]}
        values |= {
            new: values[old]
            for new, old in zip(_PINHOLE, ("mu", "mv", "u0", "v0"))
            if old in values
        }
        size = [document["image_width"], document["image_height"]]
        return _entries(
            "VINS", _VINS, str(document.get("model_type", "PINHOLE")).upper(), values, size
        )
    if "cam0_calib" in document:
        raise InputError(f"it is VINS's main file; give the camera's own, {document['cam0_calib']}")
    if chain := [str(key) for key in document if str(key).rstrip("0123456789") == "cam"]:
        document = document.get(camera)
        if not isinstance(document, dict):
            raise InputError(f"set calibration_camera to one of {', '.join(chain)}")
    return document


def _orb_slam_values(text: str) -> Entries:
    """Read the lens's entries alone: OpenCV's parser lets much pass that is no YAML."""
    text = re.sub("#.*", "", text)
    values: dict[str, Any] = {}
    for key, value in re.findall(r"^\s*((?:Camera\d?|LEFT|RIGHT)\.\w+)\s*:(.*)", text, re.M):
        values.setdefault(key, value.strip().strip("\"'"))
    for key, data in re.findall(r"^\s*((?:LEFT|RIGHT)\.[KDRP])\s*:[^\[]*\[([^\]]*)", text, re.M):
        values[key] = data.replace(",", " ").split()
    return values


def _orb_slam(document: Entries, camera: str) -> Entries:
    """An older stereo file has the raw pictures' lenses under LEFT and RIGHT."""
    if "LEFT.K" in document:
        side = ("LEFT", "RIGHT")[_index(camera, 2)]
        names = {"K": "K", "D": "D", "rectification_matrix": "R", "projection_matrix": "P"}
        return {ours: document[f"{side}.{theirs}"] for ours, theirs in names.items()} | {
            "resolution": [document[f"{side}.width"], document[f"{side}.height"]],
            "distortion_model": "plumb_bob",
        }
    index = _index(camera, 1 + ("Camera2.fx" in document))
    own = ("Camera.", "Camera1.") if index == 0 else ("Camera2.",)
    values = {
        key.partition(".")[2]: item for key, item in document.items() if str(key).startswith(own)
    }
    size = [document[key] for key in ("Camera.width", "Camera.height") if key in document]
    return _entries("ORB-SLAM", _ORB_SLAM, document.get("Camera.type", "PinHole"), values, size)


def _entries(program: str, lenses: Any, lens: str, values: Entries, size: list[Any]) -> Entries:
    if lens not in lenses:
        raise InputError(f"{program}'s lens model {lens!r:.40} is not one of {', '.join(lenses)}")
    model, names = lenses[lens]
    return {
        "intrinsics": [values[name] for name in _PINHOLE],
        "distortion_model": model,
        "D": [values.get(name, 0.0) if name == "k3" else values[name] for name in names],
        **({"resolution": size} if size else {}),
    }


def _index(camera: str, count: int) -> int:
    names = [f"cam{index}" for index in range(count)]
    if camera not in names:
        raise InputError(f"set calibration_camera to one of {', '.join(names)}")
    return names.index(camera)


def _xml(text: str) -> Entries:
    if "<!ENTITY" in text:
        raise InputError("it defines XML entities, which OpenCV never writes")
    try:
        root = ElementTree.fromstring(re.sub(r"<\?xml.*?\?>", "", text).strip())
    except ElementTree.ParseError as error:
        raise InputError(f"it cannot be read as XML: {error}") from None
    return {
        item.tag: (item.findtext("data") or "").split() if len(item) else _scalar(item.text or "")
        for item in root
    }


def _scalar(text: str) -> Any:
    text = text.strip().strip('"')
    return int(text) if text.isdecimal() else text


def _ini(text: str, camera: str) -> Entries:
    """Read the format of Videre that ROS's calibrator prints: a name, then lines of numbers."""
    values: dict[str, list[list[str]]] = {}
    numbers: list[str] = []
    for line in text.splitlines():
        words = re.split("[#;]", line)[0].split()
        if words and words[0][0].isalpha():
            values.setdefault(" ".join(words), []).append(numbers := [])
        elif words and words[0][0] != "[":
            numbers += words
    index = _index(camera, len(values["camera matrix"]))
    own = {name: lists[min(index, len(lists) - 1)] for name, lists in values.items()}
    return {
        "resolution": own["width"] + own["height"],
        "camera_matrix": own["camera matrix"],
        "distortion_model": "rational_polynomial",
        "D": own["distortion"],
        **{f"{name}_matrix": own[name] for name in ("rectification", "projection") if name in own},
    }
