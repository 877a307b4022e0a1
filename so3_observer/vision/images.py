"""From an Image or CompressedImage message to 8-bit grey."""

import io
import re
import struct
from typing import Any

import cv2
import numpy as np

from ..errors import InputError
from ..geometry.batch import Array

MAX_PIXELS = 64_000_000

# encoding: (bytes a channel, channels, OpenCV's conversion to grey or the channel that is grey)
ENCODINGS: dict[str, tuple[int, int, int | slice | None]] = {}
for _bytes in (1, 2):
    _bits = 8 * _bytes
    for _name, _channels, _conversion in (
        (f"mono{_bits}", 1, None),
        (f"{_bits}uc1", 1, None),
        (f"rgb{_bits}", 3, cv2.COLOR_RGB2GRAY),
        (f"bgr{_bits}", 3, cv2.COLOR_BGR2GRAY),
        (f"{_bits}uc3", 3, cv2.COLOR_BGR2GRAY),
        (f"rgba{_bits}", 4, cv2.COLOR_RGBA2GRAY),
        (f"bgra{_bits}", 4, cv2.COLOR_BGRA2GRAY),
        (f"{_bits}uc4", 4, cv2.COLOR_BGRA2GRAY),
        # OpenCV names a Bayer pattern by its second row and column.
        (f"bayer_rggb{_bits}", 1, cv2.COLOR_BayerBG2GRAY),
        (f"bayer_bggr{_bits}", 1, cv2.COLOR_BayerRG2GRAY),
        (f"bayer_gbrg{_bits}", 1, cv2.COLOR_BayerGR2GRAY),
        (f"bayer_grbg{_bits}", 1, cv2.COLOR_BayerGB2GRAY),
    ):
        ENCODINGS[_name] = (_bytes, _channels, _conversion)
ENCODINGS |= dict.fromkeys(("yuv422", "uyvy"), (1, 2, slice(1, 2)))
ENCODINGS |= dict.fromkeys(("yuv422_yuy2", "yuyv"), (1, 2, slice(0, 1)))
# These start with a plane of grey, and the colour follows it.
ENCODINGS |= dict.fromkeys(("nv12", "nv21", "nv24", "yuv420", "i420", "yv12"), (1, 1, None))
# Any other numbers are stretched over the picture's own range.
NUMBERS = {"8s": "i1", "16s": "i2", "32s": "i4", "32f": "f4", "64f": "f8"}
for _name, _type in NUMBERS.items():
    for _channels in (1, 3, 4):
        ENCODINGS[f"{_name}c{_channels}"] = (
            int(_type[1]),
            _channels,
            slice(_channels // 3, _channels // 3 + 1),
        )
SMOOTHER = 8.0  # times, for 16-bit pixels in the byte order that the message denies


def decode(message: Any, pixels: Array = None) -> Array:
    """Return a message as grey. `pixels` is its array, if cv_bridge has unpacked it already."""
    if hasattr(message, "format"):
        return decompress(message.data)
    _, _, conversion = _layout(message.encoding)
    pixels = _unpack(message) if pixels is None else pixels
    if isinstance(conversion, slice):
        pixels = pixels[:, :, conversion]
    elif conversion is not None:
        pixels = cv2.cvtColor(pixels, conversion)
    return _eight_bits(pixels.reshape(pixels.shape[:2]))


def is_packed(message: Any) -> bool:
    """Return whether a raw image is one that every build of cv_bridge reads correctly."""
    channels = {"mono8": 1, "bgr8": 3, "rgb8": 3}.get(message.encoding, 0)
    width, height = message.width, message.height
    whole = message.step == width * channels and len(message.data) == message.step * height
    return (
        whole
        and not message.is_bigendian
        and min(width, height) >= 8
        and width * height <= MAX_PIXELS
    )


def decompress(data: Any) -> Array:
    """Decode a JPEG or PNG by its content, since format strings vary from driver to driver."""
    view = memoryview(data).cast("B")
    _check_size(*_compressed_size(view))
    flags = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION
    pixels = cv2.imdecode(np.frombuffer(view, np.uint8), flags)
    if pixels is None:
        raise InputError("the compressed image is damaged")
    return _eight_bits(pixels)


def _layout(encoding: str) -> tuple[int, int, int | slice | None]:
    if encoding.lower() not in ENCODINGS:
        raise InputError(
            f"the encoding {encoding!r:.40} is not mono, rgb, bgr, Bayer, YUV, nv12, nv21, nv24, "
            "or one of OpenCV's with 1, 3 or 4 channels"
        )
    return ENCODINGS[encoding.lower()]


def _check_size(width: int, height: int) -> None:
    if min(width, height) < 8 or width * height > MAX_PIXELS:
        raise InputError(
            f"the image is {width} x {height}; the limits are 8 x 8 and "
            f"{MAX_PIXELS // 1_000_000} megapixels"
        )


def _unpack(message: Any) -> Array:
    depth, channels, _ = _layout(message.encoding)
    width, height = message.width, message.height
    _check_size(width, height)
    row = width * channels * depth
    step = message.step or row
    if (
        message.encoding.lower().startswith("nv")
        and 2 * step >= 3 * row
        and step * height >= len(message.data)
    ):
        step = row  # Some drivers count the colour planes into the step.
    if step < row or len(message.data) < step * (height - 1) + row:
        raise InputError(
            f"the image is truncated: {len(message.data)} bytes with step {step}, for "
            f"{width} x {height} {message.encoding}"
        )
    kind = NUMBERS.get(message.encoding.lower()[:-2], f"u{depth}")
    dtype = np.dtype(f"{'>' if message.is_bigendian else '<'}{kind}")
    strides = (step, channels * depth, depth)
    pixels = np.ndarray((height, width, channels), dtype, message.data, strides=strides)
    pixels = np.ascontiguousarray(pixels, dtype=dtype.newbyteorder("="))
    if kind == "u2" and _roughness(pixels) > SMOOTHER * _roughness(pixels[::16].byteswap(), 1):
        return pixels.byteswap()
    return pixels


def _roughness(pixels: Array, every: int = 16) -> float:
    """Return the usual step between neighbours of one colour, as a share of the whole range."""
    rows = pixels[::every, ::2, 0].astype(np.float32)
    return float(np.abs(np.diff(rows)).mean() + 0.5) / (float(np.ptp(rows)) + 1.0)


def _eight_bits(grey: Array) -> Array:
    if grey.dtype == np.uint8:
        return np.ascontiguousarray(grey)
    if grey.dtype != np.uint16:
        values = np.nan_to_num(grey.astype(np.float32), posinf=0.0, neginf=0.0)
        return cv2.normalize(values, None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
    # Sensors fill 10, 12 or all 16 bits, so the range comes from the picture.
    return cv2.convertScaleAbs(grey, alpha=255.0 / max(int(grey[::4, ::4].max()), 255))


def _compressed_size(view: memoryview) -> tuple[int, int]:
    """Read the size from the header, so that a huge image is refused before it is decoded."""
    truncated = InputError("the compressed image is truncated")
    if view[:8] == b"\x89PNG\r\n\x1a\n":
        if len(view) < 45 or b"IEND" not in bytes(view[-4096:]):
            raise truncated
        width, height = struct.unpack(">II", view[16:24])
        return width, height
    if view[:2] != b"\xff\xd8":
        raise InputError("the compressed image is neither JPEG nor PNG")
    stream = io.BytesIO(view)
    stream.seek(2)
    while len(segment := stream.read(4)) == 4:
        code, length = struct.unpack(">HH", segment)
        if 0xFFC0 <= code <= 0xFFC2 and len(frame := stream.read(5)) == 5:
            if not re.search(b"\xff\xd9", view[stream.tell() :]):  # The end-of-image mark.
                break
            _, height, width = struct.unpack(">BHH", frame)
            return width, height
        stream.seek(max(length - 2, 0), io.SEEK_CUR)
    raise truncated
