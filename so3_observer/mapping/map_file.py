"""The file to which the updated map is saved."""

from contextlib import suppress
from itertools import count, filterfalse
from pathlib import Path

from ..errors import InputError
from ..files import MAX_YAML_BYTES, read_text, write_text
from ..frames.markers import Markers
from ..parameters.stage_settings import ReferenceSettings
from ..storage.marker_map import format_marker_map, read_marker_map

HEADING = "Kept up to date by update_map, in metres."


def read_own_map(path: Path) -> None:
    """Raise InputError unless `update_map` has written that file."""
    if not read_text(path).startswith(f"# {HEADING}"):
        raise InputError(f"{path} was not written by update_map")


def map_text(markers: Markers) -> str:
    if not markers.map:
        raise InputError("there is no map to save: no marker has been placed yet")
    return format_marker_map(dict(sorted(markers.as_file().items())), HEADING)


class MapFile:
    """Raises InputError at once if `map_output` names a file that is no marker map."""

    def __init__(self, settings: ReferenceSettings, markers: Markers) -> None:
        self._markers, self._path = markers, Path(settings.map_output).expanduser().resolve()
        self._is_input = self._path == Path(settings.marker_map).expanduser().resolve()
        self._known, self._holds_given = self._content(), self._is_input
        self.is_other_map = bool(self._known) and not self._is_input
        try:
            if self._path.is_dir() or self._known:
                read_marker_map(self._path)
        except InputError as error:
            raise InputError(f"map_output must be a marker map or a new file: {error}") from None

    def is_due(self) -> bool:
        """Return whether to save unasked. A run that has learnt nothing replaces no other's map."""
        markers = self._markers
        return bool(markers.map) and not (self.is_other_map and markers.map == markers.given)

    def note_reload(self) -> None:
        if self._is_input:
            self._known, self._holds_given = self._content(), True

    def save(self) -> str:
        """Return what was done. A file that someone else has changed meanwhile is left alone."""
        markers, path, note = self._markers, self._path, ""
        text, content = map_text(markers), self._content()
        if self._holds_given and markers.map == markers.given:  # Its comments would be lost.
            return f"nothing has changed, so {path} is left as it is"
        if content and content != self._known:
            note = f", because {path} has been changed since it was read"
            names = (path.with_stem(f"{path.stem}.updated-{number}") for number in count(1))
            path = next(filterfalse(Path.exists, names))
        try:
            write_text(path, text)
        except OSError as error:
            raise InputError(f"cannot save the map to {path}: {error.strerror}") from None
        if not note:
            self._known, self._holds_given = text.encode(), False
        return f"saved {len(markers.map)} marker(s) to {path}{note}"

    def _content(self) -> bytes:
        with suppress(OSError), open(self._path, "rb") as file:
            return file.read(MAX_YAML_BYTES + 1)
        return b""
