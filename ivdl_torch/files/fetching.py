"""From a path or a URL to a table on this disk."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ivdl_torch.errors import InputError
from ivdl_torch.files.logs import SIGNS, is_within_table
from ivdl_torch.urls import Address, Remote, as_place, fetched


@contextmanager
def local_table(address: Address) -> Iterator[Path]:
    """`fetched`, with what the readers would have found around the table in its own place."""
    if isinstance(place := as_place(address), Remote):
        check_not_within_log(place)
    with fetched(place) as path:
        if isinstance(place, Remote) and ".sas7bdat" in place.name.lower():
            for name in found_in(place.parent, ["*.sas7bcat*"]):
                (place.parent / name).download(path.parent / name)
        yield path


def check_not_within_log(place: Remote) -> None:
    signs = SIGNS | {"Spark stream": ("_spark_metadata",)}
    while is_within_table(place.name) and place.is_dir() and place.parent.path:
        place = place.parent
        for kind, patterns in signs.items():
            if found_in(place, list(patterns)):
                raise InputError(
                    f"{place} is a table in the {kind} format, where only a log tells the current "
                    "rows from old ones. Name that folder itself, or export it as Parquet."
                )


def found_in(folder: Remote, patterns: list[str]) -> list[str]:
    with suppress(InputError):  # The right to read a table may not reach to its neighbours.
        return list(folder.files(patterns))
    return []
