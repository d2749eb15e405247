"""Tables that keep a log. Their folders also hold old and deleted rows, so a listing misleads."""

import json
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
    "Spark streaming": ("_spark_metadata",),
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
    for commit in folder.glob("_committed_*"):  # Databricks keeps overwritten parts for a while.
        if stale := [name for name in removed_by(commit) if (folder / name).exists()]:
            raise InputError(
                f"It still holds {stale[0]}, which {commit.name} lists as removed."
                " Run VACUUM, or export it again."
            )


def check_not_within_log(folder: Path) -> None:
    """A partition of such a table, or its folder of data, holds old rows as well."""
    folder = folder.resolve()
    while "=" in folder.name or folder.name == "data":
        folder = folder.parent
        check_no_log(folder)


def removed_by(commit: Path) -> list[str]:
    try:
        return list(map(str, json.loads(commit.read_bytes())["removed"]))
    except (ValueError, LookupError, TypeError):
        return []
