"""A model file and flags, as one checked tree of settings whose paths are ready to open."""

import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from admblp.cli import schema
from admblp.errors import DataError, ModelError
from admblp.files.text_files import to_utf8

Tree = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """What to run. `settings` has the shape of `schema.MODEL_FILE`."""

    settings: Tree
    source: Path

    def __getitem__(self, section: str) -> Any:
        return self.settings.get(section, [] if section == "moments" else {})

    @property
    def folder(self) -> Path:
        """Where the output goes."""
        stem = Path(self.source.name.removesuffix(".gz")).stem
        beside = self.source.parent if _is_model_file(self.source) else Path()
        return Path(self["output"].get("folder") or beside / f"{stem}-results")

    @property
    def inputs(self) -> list[Path]:
        """The user's files, which output must not replace."""
        named = (Path(table[key]) for table, key in _paths(self.settings) if key != "folder")
        return [self.source, *named]


def _is_model_file(path: Path) -> bool:
    return path.suffix.lower() == ".toml"


def _sources(settings: Tree) -> list[tuple[Tree, str]]:
    """Each table and key that names a file of data."""
    places = [(settings.get("data", {}), key) for key in ("products", "agents", "pairs")]
    for section, key in (
        ("counterfactuals", "add"),
        ("counterfactuals", "pairs"),
        ("surveys", "agents"),
        ("surveys", "records"),
    ):
        places += [(table, key) for table in settings.get(section, {}).values()]
    return [(table, key) for table, key in places if key in table]


def _paths(settings: Tree) -> Iterator[tuple[Tree, str]]:
    """Each table and key that holds a path."""
    places = [(table[key], "file") for table, key in _sources(settings)]
    places += [(settings.get("estimate", {}), key) for key in ("start", "checkpoint")]
    places.append((settings.get("output", {}), "folder"))
    return ((table, key) for table, key in places if isinstance(table.get(key), str))


def _anchor(settings: Tree, where: str, folder: Path) -> Tree:
    """Check settings, write each source as a table, and take paths from `folder`."""
    schema.check(settings, where)
    for table, key in _sources(settings):
        if isinstance(table[key], str):
            table[key] = {"file": table[key]}
    for table, key in _paths(settings):
        if "\0" in table[key] or not table[key]:
            raise ModelError(f"{where}: {table[key]!r} is not a path. Name a file or folder in `{key}`.")
        table[key] = str(folder / Path(table[key]).expanduser())
    return settings


def _read(path: Path) -> Tree:
    try:
        text = to_utf8(path.read_bytes(), str(path), None).decode()
    except OSError as error:
        raise DataError(f"Cannot open the model file {path}: {error.strerror}. Check the path.") from None
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ModelError(f"{path} nests lists or tables too deeply. Check its brackets.") from None
    except tomllib.TOMLDecodeError as error:
        advice = 'Put text in straight quotes, and labels too, as in "sigma[x]" = 1.'
        if "\\" in text:
            advice += " Write paths with forward slashes."
        raise ModelError(f"{path} is not valid TOML: {error}. {advice}") from None


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> Tree:
    """`base` with `changes` laid over it, table by table."""
    both = dict(base)
    for key, value in changes.items():
        tables = isinstance(value, dict) and isinstance(both.get(key), dict)
        both[key] = merged(both[key], value) if tables else value
    return both


def nested(keys: Sequence[str], value: Any) -> Tree:
    """The settings that give one key a value."""
    return {keys[0]: nested(keys[1:], value) if keys[1:] else value}


def pair(text: str, flag: str, example: str) -> tuple[str, str]:
    """The two sides of a flag's KEY=VALUE."""
    key, sign, value = text.partition("=")
    if not (sign and key.strip()):
        raise ModelError(f"{flag} takes a name, '=' and a value, as in {flag} {example}; not '{text}'.")
    return key.strip(), value.strip()


def assignment(text: str) -> Tree:
    """The settings that `--set section.key=value` gives. Text needs no quotes, nor does a label."""
    path, given = pair(text, "--set", "estimate.starts=10")
    head, bracket, tail = path.partition("[")
    keys = head.split(".")
    keys[-1] += bracket + tail
    keys = [key.strip("\"'") for key in keys]
    try:
        value = tomllib.loads(f"value = {given}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        value = given
    scalar = not isinstance(value, list | dict)
    return nested(keys, given if scalar and schema.takes_text(keys, value) else value)


def read_job(source: Path, overrides: Sequence[Tree]) -> Job:
    """The job in a model file or for a data file, with the settings of flags laid over it."""
    if _is_model_file(source):
        settings = _anchor(_read(source), str(source), source.parent)
    else:
        settings = {"data": {"products": {"file": str(source)}}}
    for changes in overrides:
        settings = merged(settings, _anchor(changes, "The flags", Path()))
    if "products" not in settings.get("data", {}):
        raise ModelError(f'{source} names no data. Add products = "your file" under [data].')
    return Job(settings, source)
