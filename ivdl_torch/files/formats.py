"""Telling a file's format, from its first bytes where they say, or else from its name."""

import zipfile
from collections.abc import Sequence
from pathlib import Path

from ivdl_torch.errors import InputError, suggestion
from ivdl_torch.files.arrow import open_feather, open_parquet
from ivdl_torch.files.delimited import open_text
from ivdl_torch.files.excel import open_excel
from ivdl_torch.files.options import FileOptions
from ivdl_torch.files.statistical import open_statistical
from ivdl_torch.files.tables import Source, check_width

STREAMED = ("text", "parquet")
STARTS = {
    b"PAR1\x15": "parquet",
    b"ARROW1\0": "feather",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"HEADER RECORD*******LIB": "xport",
    b"\xd0\xcf\x11\xe0": "excel",
}
SUFFIXES = {
    ".parquet": "parquet",
    ".feather": "feather",
    ".dta": "dta",
    ".sav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
    ".xlsx": "excel",
}


def find_format(path: Path) -> str:
    if path.is_dir():
        return "parquet"
    if not path.exists():
        others = [other.name for other in path.parent.glob("*")]
        raise InputError(f"There is no such file.{suggestion(path.name, others)}")
    if not path.is_file():
        raise InputError("It is a pipe or a device, which cannot be read twice. Save it to a file.")
    with path.open("rb") as file:
        start = file.read(32)
    if not start:
        raise InputError("It is empty.")
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            return "excel" if any(name[:3] == "xl/" for name in archive.namelist()) else "text"
    marked = (form for mark, form in STARTS.items() if start.startswith(mark))
    return next(marked, SUFFIXES.get(path.suffix.lower(), "text"))


def open_source(path: Path, options: FileOptions, wanted: Sequence[str], stream: bool) -> Source:
    form = find_format(path)
    if stream and form not in STREAMED:
        raise InputError("Only Parquet and text files can be streamed. Turn stream off.")
    if form in ("text", "excel"):
        source = (open_text if form == "text" else open_excel)(path, options, wanted)
    elif form in ("parquet", "feather"):
        source = (open_parquet if form == "parquet" else open_feather)(path)
    else:
        source = open_statistical(path, form, options.encoding)
    check_width(len(source.names))
    return source
