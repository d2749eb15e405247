"""Tables that keep a log. Their folders also hold old and deleted rows, so a listing misleads."""

import json
import re
from pathlib import Path

from ivdl_torch.errors import InputError

DELTA_LOG = "_delta_log"
SIGNS = {
    "Delta Lake": (DELTA_LOG,),
    "Iceberg": ("metadata/*.metadata.json*", "metadata/version-hint.text"),
    "Hudi": (".hoodie",),
    "Paimon": ("snapshot/snapshot-[0-9]*",),
    "DuckLake": ("ducklake-*.parquet",),
    "Hive ACID": ("delta_[0-9]*_[0-9]*/bucket_*", "base_[0-9]*/bucket_*"),
}


def is_delta(path: Path) -> bool:
    return (path / DELTA_LOG).is_dir()


def check_no_log(folder: Path) -> None:
    """Refuse to take the files of a folder as they lie, if a log there says which of them count."""
    for kind, patterns in SIGNS.items():
        if any(any(folder.glob(pattern)) for pattern in patterns):
            advice = "Name that folder itself" if is_delta(folder) else "Export it as Parquet"
            raise InputError(
                f"{folder} is a table in the {kind} format, where only a log tells the current"
                f" rows from old ones. {advice}."
            )
    if (log := folder / "_spark_metadata").is_dir():  # A failed batch leaves its parts behind.
        text = "".join(each.read_text("utf-8", "replace") for each in log.glob("[0-9]*"))
        listed = set(re.findall(r'/([^/"]+)"', text))
        if stray := [part.name for part in folder.rglob("part-*") if part.name not in listed]:
            raise InputError(
                f"{folder} holds {stray[0]}, which the log of its Spark stream does not list, so "
                "its rows may be there twice. Export the table as Parquet."
            )
    for commit in folder.glob("_committed_*"):  # Databricks keeps overwritten parts for a while.
        if stale := [name for name in removed_by(commit) if (folder / name).exists()]:
            raise InputError(
                f"It still holds {stale[0]}, which {commit.name} lists as removed."
                " Run VACUUM, or export it again."
            )


def check_not_within_log(folder: Path) -> None:
    """A partition of such a table, or another of its folders, holds old rows as well."""
    folder = folder.resolve()
    while is_within_table(folder.name):
        folder = folder.parent
        check_no_log(folder)


def is_within_table(name: str) -> bool:
    """Whether a folder of this name may belong to a table above it."""
    return "=" in name or name in ("data", "_change_data", DELTA_LOG)


def removed_by(commit: Path) -> list[str]:
    try:
        return list(map(str, json.loads(commit.read_bytes())["removed"]))
    except (ValueError, LookupError, TypeError):
        return []
