"""From a path to an open table, by the reader that its format calls for."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from ivdl_torch.errors import InputError
from ivdl_torch.files.delimited import open_text
from ivdl_torch.files.delta import open_delta
from ivdl_torch.files.excel import open_excel
from ivdl_torch.files.feather import open_feather
from ivdl_torch.files.folders import find_parts, warn_of_strays
from ivdl_torch.files.formats import find_format
from ivdl_torch.files.json_lines import open_json
from ivdl_torch.files.logs import is_delta
from ivdl_torch.files.options import FileOptions
from ivdl_torch.files.packing import unpacked
from ivdl_torch.files.parquet import open_parquet
from ivdl_torch.files.parts import Parts, open_each
from ivdl_torch.files.r_frames import open_r
from ivdl_torch.files.statistical import open_statistical
from ivdl_torch.files.tables import Source, check_width, fold

STREAMED = ("text", "json", "parquet", "delta")


def can_stream(path: Path) -> bool:
    return find_table(path)[0] in STREAMED


def find_table(path: Path) -> tuple[str, Parts]:
    """The table's format and its files, unless a log of its own lists those."""
    if is_delta(path):
        return "delta", {}
    return find_parts(path) if path.is_dir() else (find_format(path), {path: {}})


def open_source(
    path: Path, options: FileOptions, wanted: Sequence[str], stream: bool, scratch: ExitStack
) -> Source:
    """The table, which can be read until ``scratch`` closes."""
    form, parts = find_table(path)
    if form == "empty":
        raise InputError("It is empty.")
    if stream and form not in STREAMED:
        raise InputError(
            "Only Parquet, Delta, text and JSON Lines files can be streamed. Turn stream off."
        )
    if form == "delta":
        source = open_delta(path)
    elif path.is_dir():
        warn_of_strays(path, parts)
        source = open_folder(form, parts, options, wanted, scratch)
    else:
        source = open_file(form, path, options, wanted, scratch)
    check_width(len(source.names))
    return source


def open_folder(
    form: str, parts: Parts, options: FileOptions, wanted: Sequence[str], scratch: ExitStack
) -> Source:
    if form == "parquet":
        return open_parquet({unpacked(path, scratch): keys for path, keys in parts.items()})
    if form == "json":
        return open_json(parts, options)
    keys = set(map(fold, next(iter(parts.values()))))
    stored = [name for name in wanted if fold(name) not in keys]
    opener = partial(open_file, form, options=options, wanted=stored, scratch=scratch)
    return open_each(parts, opener)


def open_file(
    form: str, path: Path, options: FileOptions, wanted: Sequence[str], scratch: ExitStack
) -> Source:
    match form:
        case "text":
            return open_text(path, options, wanted)
        case "json":
            return open_json({path: {}}, options)
        case "r":
            return open_r(path, options)
        case "parquet":
            return open_parquet({unpacked(path, scratch): {}})
        case "feather":
            return open_feather(unpacked(path, scratch))
        case "excel":
            return open_excel(unpacked(path, scratch), options, wanted)
    return open_statistical(path, form, options.encoding, scratch)
