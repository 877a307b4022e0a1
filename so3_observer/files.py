"""Reading what users type and save, within limits, and writing without harming what is there."""

import codecs
import difflib
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from .errors import InputError

MAX_YAML_BYTES = 1 << 20
MAX_YAML_DEPTH = 32
MAX_YAML_NODES = 200_000


def text_encoding(start: bytes) -> str:
    """Return the encoding that a file's first bytes show."""
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    if b"\0" in start[:2]:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"


class _Loader(yaml.SafeLoader):
    """Safe YAML with limits, which refuses a repeated key and reads OpenCV's matrices."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = self._count = 0
        self._sizes: dict[int, int] = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        alias, before = self.check_event(yaml.AliasEvent), self._count
        self._depth += 1
        if self._depth > MAX_YAML_DEPTH:
            raise yaml.YAMLError(f"it nests deeper than the limit of {MAX_YAML_DEPTH} levels")
        node = super().compose_node(parent, index)
        self._depth -= 1
        # An alias counts as all that it stands for; one inside its own anchor has no end.
        self._count += self._sizes.get(id(node), MAX_YAML_NODES) if alias else 1
        self._sizes.setdefault(id(node), self._count - before)
        if self._count > MAX_YAML_NODES:
            raise yaml.YAMLError(f"it holds more than the limit of {MAX_YAML_NODES} values")
        if isinstance(node, yaml.MappingNode) and not alias:
            keys = set()
            for key, _ in node.value:
                text = str(key.value)
                text = text.lstrip("0") if text.isdecimal() else text  # 01 is 1
                if text in keys:
                    line = key.start_mark.line + 1
                    raise yaml.YAMLError(f"line {line} repeats the key {key.value!r}")
                keys.add(text)
        return node


def _decimal(loader: _Loader, node: Any) -> int:
    """Read 010 as ten, as people mean it, where YAML 1.1 says eight."""
    text = loader.construct_scalar(node)
    return int(text) if text.lstrip("+-").isdigit() else loader.construct_yaml_int(node)


def _matrix(loader: _Loader, node: Any) -> Any:
    return loader.construct_mapping(node, deep=True)


_Loader.add_constructor("tag:yaml.org,2002:int", _decimal)
_Loader.add_constructor("tag:yaml.org,2002:opencv-matrix", _matrix)
_Loader.add_constructor("tag:yaml.org,2002:opencv-nd-matrix", _matrix)


def parse_yaml(text: str, source: object) -> Any:
    try:
        # Parsing is slow, so what is plainly too much is refused by its separators alone.
        plain = re.sub("#.*", "", text)
        if sum(map(plain.count, (",", "- ", ": ", ":\n"))) > MAX_YAML_NODES:
            raise yaml.YAMLError(f"it holds more than the limit of {MAX_YAML_NODES} values")
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError) as error:
        reason = " ".join(str(error).replace('in "<unicode string>", ', "at ").split())
        raise InputError(f"{source} cannot be read as YAML: {reason}") from None


def read_text(path: str | Path) -> str:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            data = file.read(MAX_YAML_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if len(data) > MAX_YAML_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_YAML_BYTES >> 20} MiB")
    return "\n".join(data.decode(text_encoding(data), errors="replace").splitlines())


def read_yaml(path: str | Path) -> Any:
    lines = read_text(path).splitlines()
    # OpenCV starts its files with a directive that is not YAML.
    lines = ["" if line.lstrip().startswith("%YAML") else line.rstrip() for line in lines]
    try:
        return parse_yaml("\n".join(lines).replace("\u00a0", " ").expandtabs(2), path)
    except InputError as error:
        tabbed = [n for n, line in enumerate(lines, 1) if re.match(r" *\t\s*[^\s#]", line)]
        blamed = [int(number) for number in re.findall(r"line (\d+)", str(error))]
        if before := [number for number in tabbed if number <= max(blamed, default=0)]:
            raise InputError(
                f"{path} cannot be read as YAML: line {before[-1]} is indented with a tab"
            ) from None
        raise


def suggestion(word: object, known: Iterable[str]) -> str:
    """Return ' (did you mean x?)' for a mistyped word, or nothing."""
    by_lower_case = {name.lower(): name for name in known}
    matches = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1, cutoff=0.72)
    return f" (did you mean {by_lower_case[matches[0]]}?)" if matches else ""


@contextmanager
def staging(folder: Path, inputs: Iterable[str | Path | None] = ()) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `folder` only if the block succeeds."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
        yield Path(scratch)
        written = sorted(Path(scratch).iterdir())
        protected = {Path(path).resolve() for path in inputs if path}
        for file in written:
            target = folder / file.name
            if target.resolve() in protected or target.is_dir():
                raise InputError(f"{target} is an input or a folder; choose another output")
        for file in written:
            file.replace(folder / file.name)


def write_text(path: Path, text: str, inputs: Iterable[str | Path | None] = ()) -> None:
    """Replace a file in one step, so that a power loss leaves either the old or the new."""
    with (
        staging(path.parent, inputs) as scratch,
        open(scratch / path.name, "w", encoding="utf-8") as file,
    ):
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
