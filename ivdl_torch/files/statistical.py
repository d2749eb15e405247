"""Stata, SPSS and SAS, through ReadStat, which turns each one's missing codes into nulls."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pyarrow as pa

from ivdl_torch.errors import InputError
from ivdl_torch.files.packing import plain_name, unpacked
from ivdl_torch.files.tables import Source, require


def open_statistical(original: Path, form: str, encoding: str | None, scratch: ExitStack) -> Source:
    pyreadstat = require("pyreadstat", "pyreadstat")
    path = unpacked(original, scratch)

    def load(reader: str, path: Path, **keywords: Any) -> Any:
        if encoding and reader != "por":
            keywords["encoding"] = encoding
        try:
            return getattr(pyreadstat, f"read_{reader}")(
                str(path), output_format="dict", **keywords
            )
        except OverflowError:
            raise InputError("It holds a date outside the years 1 to 9999.") from None
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
            raise InputError(
                f"{path.name} is damaged or cut short, or needs the setting encoding ({error})."
            ) from None

    about = load(form, path, metadataonly=True)[1]
    names, label_sets = about.column_names, about.value_labels
    if form == "sas7bdat" and (catalog := find_catalog(original)):
        label_sets = load("sas7bcat", unpacked(catalog, scratch))[1].value_labels
    if form == "xport" and path.stat().st_size % 80:
        raise InputError("It is cut short: a SAS transport file is made of 80-byte records.")

    def read(positions: list[int]) -> Iterator[pa.Table]:
        wanted = [names[position] for position in positions]
        columns = load(form, path, usecols=wanted)[0]
        table = pa.table([pa.array(columns[name], from_pandas=True) for name in wanted], wanted)
        if len(table) < (about.number_rows or 0):
            raise InputError(f"It is cut short: {len(table):,} of {about.number_rows:,} rows.")
        yield table

    labels = {
        position: label_sets.get(about.variable_to_label.get(name), {})
        for position, name in enumerate(names)
    }
    titles = {place: title for place, title in enumerate(about.column_labels) if title}
    return Source(names, read, labels, titles)


def find_catalog(path: Path) -> Path | None:
    """SAS keeps the labels in a file of their own, which may be compressed too."""
    found = sorted(filter(Path.is_file, path.parent.glob("*.sas7bcat*")), reverse=True)
    catalogs = {plain_name(catalog.name).name: catalog for catalog in found}
    own = catalogs.get(f"{plain_name(path.name).stem}.sas7bcat")
    return own or catalogs.get("formats.sas7bcat")
