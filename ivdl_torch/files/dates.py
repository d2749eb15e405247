"""Dates in their common spellings."""

from datetime import datetime
from itertools import pairwise

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ivdl_torch.errors import InputError
from ivdl_torch.files.tables import Cells

MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
SHORT_YEAR = rf"\d\d?[-/]\d\d?[-/]\d\d|\d\d\.\d\d\.\d\d|\d\d?[- ]?{MONTH}[a-z]*[- ]?\d\d"
LONG_YEAR = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}"
    rf"|\d\d?\.?[-/ ]?{MONTH}[a-z]*[-/ .,]*\d{{4}}|{MONTH}[a-z]*\.? \d\d?,? \d{{4}}"
)
TIME = r"(?:(?:[t :]|, )\d\d?:\d\d.*)?"
CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
PLAIN = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%d %b %y")  # these fit every order
ORDERS = {"dmy": ("%d %m %Y", "%d %m %y"), "mdy": ("%m %d %Y", "%m %d %y"), "ymd": ("%y %m %d",)}
FIRST_SHORT_YEAR = 1930  # as in Excel


def is_date(cells: Cells) -> Cells:
    return pc.match_substring_regex(cells, f"(?i)^(?:{LONG_YEAR}|{SHORT_YEAR}){TIME}$")


def has_short_year(cells: Cells) -> Cells:
    return pc.match_substring_regex(cells, f"(?i)^(?:{SHORT_YEAR}){TIME}$")


def check_century(cells: Cells, moments: Cells, years: set[int]) -> None:
    """Refuse two-digit years where Excel's century looks wrong. ``years`` are all so far.

    It does if a date lies in the future, or if the years would lie closer together with the
    turn of the century elsewhere, as 25 and 35 do.
    """
    ordered = sorted(years)
    widest = max((later - earlier for earlier, later in pairwise(ordered)), default=0)
    latest = pc.max(moments).as_py()
    if latest > datetime.now() or widest > ordered[0] + 100 - ordered[-1]:
        example = cells[pc.index(moments, latest).as_py()].as_py()
        raise InputError(
            f"It has two-digit years, and no cell gives the century: {example!r} may be in"
            f" {latest.year} or in {latest.year + (-100 if latest.year >= 2000 else 100)}."
            " Write the years with four digits."
        )


def without_utc(text: pd.Series) -> pd.Series:
    """BigQuery ends a time with "UTC", which is the default. Other zones' names are ambiguous."""
    return text.str.replace(r"(?i) ?(?:utc|gmt)(?=$|[-+]\d)", "", regex=True)


def parse_dates(cells: Cells, order: str) -> Cells:
    """Each cell's moment, in UTC if it names a zone, or null if it is not a date in this order."""
    distinct = pc.unique(cells)
    distinct = distinct.filter(is_date(distinct))
    text = without_utc(pd.Series(distinct.to_pylist(), dtype=object))
    is_iso = text.str.match(r"\d{4}-\d\d-\d\d")
    moments = pd.to_datetime(text.where(is_iso), format="ISO8601", errors="coerce", utc=True)
    moments = moments.dt.tz_localize(None).astype("datetime64[us]")
    words = (
        text[moments.isna()]
        .str.replace(rf"(?i)({MONTH})[a-z]*", r" \1 ", regex=True)
        .str.replace(r"(?<=\d{4}):(?=\d\d:)|[-/., ]+", " ", regex=True)
        .str.strip()
    )
    for form in (day + clock for clock in CLOCKS for day in PLAIN + ORDERS[order]):
        if words.empty:
            break
        found = pd.to_datetime(words, format=form, errors="coerce").dropna()
        if "%y" in form:
            found = found.where(
                found.dt.year < FIRST_SHORT_YEAR + 100, found - pd.DateOffset(years=100)
            )
        moments[found.index] = found
        words = words.drop(found.index)
    return pa.array(moments, pa.timestamp("us")).take(pc.index_in(cells, distinct))


def fitting_orders(cells: Cells) -> dict[str, Cells]:
    """The dates under each order that reads the most cells."""
    readings = {order: parse_dates(cells, order) for order in ORDERS}
    fewest = min(dates.null_count for dates in readings.values())
    return {order: dates for order, dates in readings.items() if dates.null_count == fewest}
