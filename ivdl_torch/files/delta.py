"""Delta Lake tables. The package deltalake replays the log, and the live parts are Parquet."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse
from urllib.request import url2pathname

import pyarrow as pa

from ivdl_torch.errors import InputError
from ivdl_torch.files.logs import DELTA_LOG
from ivdl_torch.files.parquet import open_parquet
from ivdl_torch.files.parts import Parts
from ivdl_torch.files.tables import Source, require
from ivdl_torch.files.walking import natural_order

# Features that leave the live parts readable as they are, or that are dealt with here.
KNOWN_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "typeWidening-preview", "variantType", "variantType-preview"),
}
EXPORT = "Export the table as Parquet."


def open_delta(folder: Path) -> Source:
    deltalake = require("deltalake", "deltalake")
    try:
        table = deltalake.DeltaTable(address_of(folder))
        check_readable(table)
        stored = stored_names(table)
        parts, kept = live_parts(folder, table, stored), kept_rows(folder, table)
    except deltalake.exceptions.DeltaError as error:
        cause = str(error).partition("\n")[0][:200]  # The rest is a backtrace.
        raise InputError(f"Its Delta log cannot be read ({cause}). {EXPORT}") from None
    if kept.keys() - parts.keys():
        raise InputError(f"Its deletion vectors cannot be matched with its parts. {EXPORT}")
    keys = table.metadata().partition_columns
    source = open_parquet(parts, [stored[name] for name in stored if name not in keys], kept)
    shown = {physical: name for name, physical in stored.items()}
    source.names = [shown[name] if name else "" for name in source.names]  # pandas' index has none
    return source


def address_of(folder: Path) -> Path:
    """The package takes a%20b for "a b" and a backslash for a slash, which is another folder."""
    real = folder.resolve()
    if mark := re.search(r"%[0-9a-fA-F]{2}|\\", real.as_posix()):
        raise InputError(
            f"The package deltalake cannot open a path with {mark[0]} in it. Rename that folder."
        )
    return real


def check_readable(table: Any) -> None:
    if unknown := set(table.protocol().reader_features or ()) - KNOWN_FEATURES:
        raise InputError(f"It is a Delta table with the feature {min(unknown)}. {EXPORT}")


def stored_names(table: Any) -> dict[str, str]:
    """What the parts call each column. With column mapping, renaming one leaves them alone."""
    mode = table.metadata().configuration.get("delta.columnMapping.mode", "none")
    if mode not in ("none", "name"):
        raise InputError(f"It is a Delta table with column mapping by {mode}. {EXPORT}")
    fields = json.loads(table.schema().to_json())["fields"]
    key = "delta.columnMapping.physicalName" if mode == "name" else None
    return {field["name"]: field["metadata"].get(key, field["name"]) for field in fields}


def live_parts(folder: Path, table: Any, stored: dict[str, str]) -> Parts:
    """The parts of the latest version, in the order in which they were added."""
    if not table.file_uris():
        raise InputError("It is a Delta table with no rows.")
    added, commits = pa.table(table.get_add_actions()), first_commits(folder)
    paths = [locate_part(folder, uri) for uri in added["path"].to_pylist()]
    times = added["modification_time"].to_pylist()
    keys = table.metadata().partition_columns

    def order(row: int) -> tuple[int, int, str]:  # A commit may be left only in a checkpoint.
        commit = commits.get(paths[row].name, -1)
        return commit, times[row] if commit < 0 else 0, natural_order(paths[row])

    if absent := next((path for path in paths if not path.is_file()), None):
        raise InputError(f"Its Delta log lists the part {absent}, which is not there.")
    return {
        paths[row]: {stored[key]: added["partition"][row][key] for key in keys}
        for row in sorted(range(len(paths)), key=order)
    }


def first_commits(folder: Path) -> dict[str, int]:
    """The commit that added each part, by the part's name. The package does not tell."""
    commits: dict[str, int] = {}
    for commit in sorted((folder / DELTA_LOG).glob("[0-9]" * 20 + ".json")):
        with commit.open("rb") as lines:
            for line in (line for line in lines if b'"add"' in line):
                with suppress(ValueError, LookupError, TypeError):  # This only sets the order.
                    name = unquote(json.loads(line)["add"]["path"]).rpartition("/")[2]
                    commits.setdefault(name, int(commit.stem))
    return commits


def kept_rows(folder: Path, table: Any) -> dict[Path, pa.Array]:
    """Of each part that has a deletion vector, which rows are still in the table."""
    if "deletionVectors" not in (table.protocol().reader_features or ()):
        return {}
    vectors = pa.table(table.deletion_vectors())
    rows = zip(vectors["filepath"].to_pylist(), vectors["selection_vector"], strict=True)
    return {locate_part(folder, uri): vector.values for uri, vector in rows}


def locate_part(folder: Path, uri: str) -> Path:
    """A shallow clone names its parts by their full address, and other tables from the folder."""
    address = urlparse(uri)
    if address.scheme not in ("", "file") or address.netloc not in ("", "localhost"):
        raise InputError(f"Its Delta log lists a part that is not on this disk, {uri}. {EXPORT}")
    return (folder / (url2pathname(address.path) if address.scheme else unquote(uri))).resolve()
