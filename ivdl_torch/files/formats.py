"""Telling a file's format, from its first bytes where they say, or else from its name."""

import re
from pathlib import Path

from ivdl_torch.errors import InputError, suggestion
from ivdl_torch.files.packing import PEEK, ZIP, plain_name, unpack

STARTS = {
    rb"PAR1\x15": "parquet",
    rb"ARROW1\0|FEA1\0|\xff\xff\xff\xff": "feather",
    rb"<stata_dta>": "dta",
    rb"\$FL[23]": "sav",
    rb"\0{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"\xd0\xcf\x11\xe0|" + ZIP: "excel",
    rb"RD[XAB][23]\r?\n[XAB]\r?\n|[XB]\n\0*[\2\3]\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n": "r",
}
# Zeros and marks are skipped, so that UTF-16 and UTF-32 match too.
JSON_START = rb'[\xef\xbb\xbf\xfe\xff\0\s]*(\[[\0\s]*)?\{[\0\s]*["}]'
SUFFIXES = {
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".feather", ".arrow", ".arrows", ".ipc"), "feather"),
    **dict.fromkeys((".jsonl", ".ndjson"), "json"),
    **dict.fromkeys((".rds", ".rdata", ".rda"), "r"),
    ".dta": "dta",
    ".sav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
    ".xlsx": "excel",
}


def find_format(path: Path) -> str:
    """The format of one file, under any compression. It is "empty" if nothing is in it."""
    if not path.exists():
        others = [other.name for other in path.parent.glob("*")]
        raise InputError(f"There is no such file.{suggestion(path.name, others)}")
    if not path.is_file():
        raise InputError("It is a pipe or a device, which cannot be read twice. Save it to a file.")
    with unpack(path) as (stream, inner_name):
        start = stream.read(PEEK)
    if len(start) < PEEK and not start.removeprefix(b"\xef\xbb\xbf").strip():
        return "empty"
    if re.match(JSON_START, start):
        return "json"
    named = (SUFFIXES.get(name.suffix.lower()) for name in (inner_name, plain_name(path.name)))
    return marked_format(start) or next(filter(None, named), "text")


def marked_format(start: bytes) -> str | None:
    return next((form for mark, form in STARTS.items() if re.match(mark, start)), None)
