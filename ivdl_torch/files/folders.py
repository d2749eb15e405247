"""Which files of a folder are the parts of its table."""

import re
import warnings
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from ivdl_torch.cautions import Caution
from ivdl_torch.errors import InputError, IVDLWarning
from ivdl_torch.files.formats import SUFFIXES, find_format, marked_format
from ivdl_torch.files.logs import DELTA_LOG, is_delta
from ivdl_torch.files.packing import PEEK, plain_name
from ivdl_torch.files.parts import Keys, Parts, blame_part
from ivdl_torch.files.walking import walk

NAMED = SUFFIXES | dict.fromkeys((".csv", ".tsv", ".tab", ".psv"), "text") | {".json": "json"}
# The first of these that a folder holds is its table. A vague name may be that of notes.
KINDS = ("parquet", "feather", "text", "json", "vague")
NOTES = re.compile(r"readme|licen[cs]e|changelog|manifest|metadata|schema", re.IGNORECASE)


def table_files(path: Path) -> list[Path]:
    """Every file whose change would alter the table. None if the reader will refuse the folder."""
    if not path.is_dir():
        return [path]
    with suppress(InputError, OSError):
        # The parts of a Delta table never change: a new commit replaces them.
        return sorted((path / DELTA_LOG).glob("*.json")) if is_delta(path) else part_files(path)
    return []


def find_parts(folder: Path) -> tuple[str, Parts]:
    """The parts' format, and each with the columns that folders like year=2020 give."""
    forms: dict[str, Path] = {}
    parts = {}
    for path in part_files(folder):
        with blame_part(path):
            form = find_format(path)
            if form == "empty" and kind_of(path) in ("parquet", "feather"):
                raise InputError("It is empty, so it was cut short.")
        if form != "empty":  # Spark writes a file for every task, with rows or without.
            forms.setdefault(form, path)
            parts[path] = partition_of(path.relative_to(folder))
    if not parts:
        raise InputError(
            "It is a folder with no Parquet files, and no text, JSON Lines or Arrow files either."
        )
    if len(forms) > 1:
        first, second, *_ = forms.values()
        raise InputError(f"Its parts {first.name} and {second.name} are in different formats.")
    if len({frozenset(keys) for keys in parts.values()}) > 1:
        raise InputError("Its parts are not all partitioned by the same columns.")
    return next(iter(forms)), parts


def part_files(folder: Path) -> list[Path]:
    kinds = {path: kind_of(path) for path in walk(folder)}
    best = next((kind for kind in KINDS if kind in kinds.values()), "")
    parts = [path for path, kind in kinds.items() if kind == best]
    # Unpacking part.csv.gz may leave it beside part.csv, and its rows must not count twice.
    best_last = sorted(parts, key=lambda path: (path.stat().st_size > 0, -len(path.name)))
    chosen = {plain_path(path): path for path in best_last}
    return [path for path in parts if chosen[plain_path(path)] == path]


def plain_path(path: Path) -> Path:
    """What a part and its packed copies have in common."""
    return path.parent / plain_name(path.name)


def kind_of(path: Path) -> str | None:
    """What a file seems to be, without unpacking it, or ``None`` if it seems to be no table."""
    with path.open("rb") as file:
        if (form := marked_format(file.read(PEEK))) in ("parquet", "feather"):
            return form
    name = plain_name(path.name)
    if NOTES.fullmatch(name.stem):
        return None
    is_vague = name.suffix.lower() in (".txt", ".dat") or is_numbered(name) or is_packed_bare(path)
    return NAMED.get(name.suffix.lower(), "vague" if is_vague else None)


def is_packed_bare(path: Path) -> bool:
    """Like march.zip, whose name does not say what it holds."""
    name = plain_name(path.name)
    return name.name != path.name and not name.suffix


def is_numbered(name: Path) -> bool:
    """Hive and Hadoop name their parts like 000000_0 and part-00000, with no suffix."""
    return bool(re.fullmatch(r"[^.]*\d[^.]*|.*\.\d+", name.name))


def partition_of(path: Path) -> Keys:
    pairs = (map(unquote, step.split("=", 1)) for step in path.parts[:-1] if "=" in step)
    return {
        key: pa.scalar(None if value == "__HIVE_DEFAULT_PARTITION__" else value, pa.string())
        for key, value in pairs
    }


def warn_of_strays(folder: Path, parts: Parts) -> None:
    """A table in another format may be a codebook, or it may be rows that are now missing."""

    def may_hold_rows(path: Path) -> bool:
        kind = kind_of(path)
        is_note = kind == "vague" and not re.search(r"\d", path.name) and not is_packed_bare(path)
        return bool(kind and not is_note and path.stat().st_size)

    taken = kind_of(next(iter(parts)))
    others = [path for path in walk(folder) if path not in parts]
    strays = [path.name for path in others if kind_of(path) != taken and may_hold_rows(path)]
    plain = set(map(plain_path, parts))
    copies = [path.name for path in others if plain_path(path) in plain]
    causes = {
        "their format is not that of its parts": strays,
        "their names make them packed copies of its parts": copies,
    }
    for cause, names in causes.items():
        if names:
            listed = ", ".join(names[:3]) + ", ..." * (len(names) > 3)
            finding = f"Files in {folder.name} were left out, as {cause}: {listed}."
            message = Caution("skipped_input", finding, "If they hold rows, write them as parts.")
            warnings.warn(message, IVDLWarning, stacklevel=2)
