"""Numbers as people write them: decimal commas, grouped thousands, currencies and percentages."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from ivdl_torch.files.tables import Cells

UNIT = r"(?:[A-Z]{0,2}\p{Sc}|%|USD|EUR|GBP|CHF|kr\.?|zł|Kč)"
MINUS = "[-−–]"
GROUPS = {".": ",", ",": "."}  # the mark between thousands, by the decimal mark


def pattern(decimal: str) -> str:
    """Every spelling of a number with this decimal mark."""
    group = "," if decimal == "." else r"\."
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:{group}\d\d)*(?:{group}\d{{3}})+|(?:[ '’]\d{{3}})+))"
    size = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    amount = rf"(?:{UNIT} ?{size}|{size}(?: ?{UNIT})?)"
    return (
        rf"^(?:(?:\+|{MINUS})?{amount}|{amount}-|\({amount}\)|{UNIT} ?(?:{MINUS}{size}|\({size}\))"
        r"|[-+]?(?i:inf|infinity))$"
    )


PATTERNS = {decimal: pattern(decimal) for decimal in ".,"}


def is_number(cells: Cells, decimal: str | None = None) -> Cells:
    return pc.match_substring_regex(cells, PATTERNS.get(decimal or "", "|".join(PATTERNS.values())))


def with_marks(cells: Cells) -> Cells:
    """The cells whose value depends on the decimal mark."""
    return cells.filter(pc.or_(pc.match_substring(cells, "."), pc.match_substring(cells, ",")))


def shown_decimal(cells: Cells) -> str | None:
    """The decimal mark of the first cell that is a number under only one. 1,234 fits both."""
    if not len(cells):
        return None
    for cell in cells[:20].drop_null().to_pylist():  # spares compiling the full patterns
        if plain := re.fullmatch(r"-?\d+([.,])(\d\d?|\d{4,})", cell):
            return plain[1]
    point, comma = (is_number(cells, mark) for mark in ".,")
    shown = point.filter(pc.xor(point, comma))
    return None if not len(shown) else "." if shown[0].as_py() else ","


def plain_numbers(cells: Cells, decimal: str = ".") -> Cells | None:
    """The quick way, for cells with nothing but a sign, digits, a decimal mark and an exponent."""
    if decimal == ",":
        if pc.any(pc.match_substring(cells, ".")).as_py():
            return None
        cells = pc.replace_substring(cells, ",", ".")
    try:
        cells[:100].cast(pa.float64())  # Arrow is slow to fail on a whole column
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def parse_numbers(cells: Cells, decimal: str) -> Cells:
    """Each cell's value, or null if it is not a number. 12% is 0.12, and (12) is -12."""
    cells = pc.if_else(is_number(cells, decimal), cells, None)
    negative = pc.match_substring_regex(cells, rf"^\D*(?:{MINUS}|\()|-$")
    digits = pc.replace_substring_regex(cells, rf"{UNIT}|[ '’()]", "")
    digits = pc.replace_substring(pc.utf8_trim(digits, "+-−–"), GROUPS[decimal], "")
    values = pc.replace_substring(digits, ",", ".").cast(pa.float64())
    values = pc.if_else(pc.match_substring(cells, "%"), pc.divide(values, 100), values)
    return pc.if_else(negative, pc.negate(values), values)


def spell_float(value: float, decimal: str | None) -> str:
    """A stored number among text. A fourth decimal keeps it plain that 1.234 is no thousand."""
    text = re.sub(r"\.\d{3}$", r"\g<0>0", repr(value).removesuffix(".0"))
    return text.replace(".", decimal or ".")


def units(cells: Cells) -> set[str]:
    """The currency and percent signs in use, with "" if some number other than zero has none."""
    cells = cells.filter(pc.match_substring_regex(cells, "[1-9]"))
    found = pc.struct_field(pc.extract_regex(cells, f"(?P<unit>{UNIT})"), "unit")
    return {unit or "" for unit in pc.unique(found).to_pylist()}
