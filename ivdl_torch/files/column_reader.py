"""Reading one column in the same way from its first piece to its last."""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ivdl_torch.cautions import Caution
from ivdl_torch.errors import InputError, IVDLWarning
from ivdl_torch.files import dates, identifiers, numbers, value_labels
from ivdl_torch.files.arrow_types import is_bytes, is_uuid, unwrap, unwrapped_type
from ivdl_torch.files.cells import (
    ANSWERS,
    MARKERS,
    TRUTHS,
    as_text,
    blank,
    clean,
    infer_kind,
    is_among,
    plain,
    without_codes,
)
from ivdl_torch.files.error_cells import ERRORS
from ivdl_torch.files.tables import Cells, is_numeric, is_text

LABELS = ("text", "code")


@dataclass
class Column:
    """What is known of a column. The first cells that show its kind or spelling settle it."""

    name: str
    position: int
    kind: str | None  # number, boolean, date, text, code or verbatim
    categorical: bool
    missing: list[str]
    labels: dict[str, str]
    like: dict[str, Any]  # how another file's column was read, which breaks ties
    decimal: str | None
    date_order: str | None
    file_decimal: Callable[[], str | None]  # the mark that the file's other columns show
    point_is_usual: bool
    inferred: bool = False
    is_grouped: bool = False  # whether a mark was taken to group thousands
    rows: int = 0
    units: set[str] = field(default_factory=set)
    hexadecimal: bool | None = None  # whether its bytes are no text; open until it shows any
    short_years: set[int] = field(default_factory=set)  # those that were written with two digits
    errors: Counter[str] = field(default_factory=Counter)  # a spreadsheet's error cells

    def settle(self, cells: Cells) -> None:
        """Decide the kind, if it is open and these cells hold any value."""
        if self.kind:
            return
        declared = self.categorical or pa.types.is_dictionary(cells.type)
        decoded = self.decoded(cells, as_labels=declared)
        declared |= is_text(decoded) and decoded is not cells  # Only a label is ever spelt out.
        cells = clean(decoded, self.missing)
        if self.labels and (declared or value_labels.are_categories(cells, self.labels)):
            self.kind = "text"
        elif (kind := infer_kind(cells)) and declared:
            self.kind = "text" if kind == "text" else "code"
        else:
            self.kind, self.inferred = kind, True

    def reads_alone(self, cells: Cells) -> bool:
        """Whether these cells, just read, mean the same whatever the column's others are."""
        stored = unwrapped_type(cells.type)
        is_spelt = is_bytes(stored) or stored in (pa.string(), pa.large_string())
        return not self.errors and (self.kind in (*LABELS, "verbatim") or not is_spelt)

    def is_opaque(self, kind: pa.DataType) -> bool:
        return is_uuid(kind) or (is_bytes(kind) and bool(self.hexadecimal))

    def decoded(self, cells: Cells, as_labels: bool) -> Cells:
        """Decimals, UUIDs and raw bytes as numbers or text, and the others as they are."""
        kind = unwrapped_type(cells.type)
        if self.is_opaque(kind) or (as_labels and pa.types.is_decimal(kind)):
            return identifiers.spell_exactly(unwrap(cells))
        return identifiers.decimal_values(unwrap(cells)) if pa.types.is_decimal(kind) else cells

    def read(self, cells: Cells) -> Cells:
        if self.kind == "verbatim":
            return self.copied(cells)
        cells = clean(self.decoded(cells, as_labels=self.kind in LABELS), self.missing)
        if is_text(cells):
            cells = self.without_gaps(cells)
        readers = {"number": self.numbers, "boolean": self.truths, "date": self.dates}
        values = readers.get(self.kind or "", self.text)(cells)
        self.rows += len(cells)
        return values

    def copied(self, cells: Cells) -> Cells:
        """An identifier keeps its type, so that the effects can be joined on it."""
        kind = unwrapped_type(cells.type)
        is_usual_decimal = pa.types.is_decimal(kind) and kind.precision <= 38 and kind.scale >= 0
        if is_usual_decimal or self.is_opaque(kind):
            return unwrap(cells)
        return plain(self.decoded(cells, as_labels=True))

    def without_gaps(self, cells: Cells) -> Cells:
        """Text without the markers of missing values, and without error cells, which it counts."""
        markers = [] if self.kind == "text" else MARKERS
        # A saved model may know an error as a level, so among labels a later file follows its list.
        errors = [] if self.like.get("kind") in LABELS else ERRORS
        gaps = pc.is_in(cells, pa.array(markers + errors, cells.type))
        for found in pc.value_counts(cells.filter(gaps)).to_pylist():
            if found["values"] not in markers:
                self.errors[found["values"]] += found["counts"]
        return blank(cells, gaps)

    def reading(self) -> dict[str, Any]:
        decided = {
            "kind": self.kind,
            "decimal": self.kind == "number" and self.decimal,
            "date_order": self.kind == "date" and self.date_order,
            "percent": "%" in self.units,
            "labels": self.labels,
            "missing": self.missing + (sorted(self.errors) if self.kind in LABELS else []),
            "hexadecimal": self.hexadecimal,
        }
        return {key: value for key, value in decided.items() if value}

    def text(self, cells: Cells) -> Cells:
        if self.inferred and self.rows and infer_kind(cells) in ("number", "date"):
            raise InputError(
                f"It starts with words, but holds numbers or dates after row {self.rows:,}."
                " Add the words to missing_values, or the column to categorical."
            )
        if is_numeric(cells) and pa.types.is_floating(cells.type) and not self.labels:
            check_exact(cells)
        text = as_text(cells)
        if self.kind == "code" or self.labels:  # one gap makes pandas write every 7 as 7.0
            text = pc.replace_substring_regex(text, r"^(-?\d+)\.0+$", r"\1")
        return value_labels.apply_labels(text, self.labels) if self.labels else text

    def truths(self, cells: Cells) -> Cells:
        if cells.type == pa.bool_():
            return cells
        cells = as_text(cells)
        true = is_among(cells, ["true", "yes", "y", "1", "1.0"])
        known = pc.or_(true, is_among(cells, ["false", "no", "n", "0", "0.0"]))
        return self.checked(cells, pc.if_else(known, true, None), "true or false")

    def numbers(self, cells: Cells) -> Cells:
        if self.labels and value_labels.are_answers(cells, self.labels):
            cells = value_labels.apply_labels(as_text(cells), self.labels)
        elif is_numeric(cells):
            value_labels.check_amounts(self.name, cells, self.labels)
            return cells
        elif self.labels:  # an export that wrote the labels in place of their codes
            codes = {label: code for code, label in self.labels.items()}
            cells = value_labels.apply_labels(as_text(cells), codes)
        cells = as_text(cells)
        first = cells.drop_null()[:100]
        if pc.all(is_among(first, TRUTHS + ANSWERS)).as_py():
            return self.truths(cells).cast(pa.float64())
        self.decimal = self.decimal or self.find_decimal(cells)
        decimal = self.decimal or "."
        values = numbers.plain_numbers(cells, decimal)
        if values is None:
            wanted = "a number" + f" with decimal {decimal!r}" * bool(self.decimal)
            values = self.checked(cells, numbers.parse_numbers(cells, decimal), wanted)
            self.units |= numbers.units(cells)
            self.is_grouped |= pc.any(pc.match_substring(cells, numbers.GROUPS[decimal])).as_py()
        elif "" not in self.units and pc.any(pc.not_equal(values, 0)).as_py():
            self.units.add("")
        self.check_units()
        return without_codes(values, self.missing)

    def check_units(self) -> None:
        """$5 beside 5 is five dollars, but 5% beside 5 may be either of two things."""
        if len(self.units if "%" in self.units else self.units - {""}) > 1:
            listed = " and ".join(sorted(unit or "none" for unit in self.units))
            raise InputError(f"Its numbers have different units: {listed}. Give them all one.")
        if self.like and self.units and ("%" in self.units) != ("percent" in self.like):
            message = Caution(
                "unclear_values",
                f"Column {self.name!r} has percent signs in only one of this file and that of"
                " training.",
                "Check that the two agree when 12% is read as 0.12.",
                [self.name],
            )
            warnings.warn(message, IVDLWarning, stacklevel=2)

    def find_decimal(self, cells: Cells) -> str | None:
        for part in (cells[:1000], cells):
            marked = numbers.with_marks(part)
            if shown := numbers.shown_decimal(marked):
                return shown
        doubtful = marked.filter(numbers.is_number(marked)) if len(marked) else []
        if not len(doubtful):
            return None
        example = doubtful[0].as_py()
        hints = {self.file_decimal() or self.like.get("decimal")} - {None}
        if self.point_is_usual if "." in example else ("$" in example or "£" in example):
            hints.add(".")
        if len(hints) != 1:
            raise InputError(
                f"In {example!r} the mark may start the decimals or group the thousands."
                " Set decimal to the decimal mark, '.' or ','."
            )
        return hints.pop()

    def dates(self, cells: Cells) -> Cells:
        if pa.types.is_timestamp(cells.type):
            return cells
        cells = as_text(cells)
        values = self.ordered_dates(cells)
        if pc.any(is_short := dates.has_short_year(cells)).as_py():
            moments = values.filter(is_short)
            self.short_years.update(pc.unique(pc.year(moments)).to_pylist())
            dates.check_century(cells.filter(is_short), moments, self.short_years)
            first = dates.FIRST_SHORT_YEAR
            message = Caution(
                "unclear_values",
                f"Column {self.name!r} has two-digit years, read as {first} to {first + 99}.",
                "Write four digits if that is wrong.",
                [self.name],
            )
            warnings.warn(message, IVDLWarning, stacklevel=2)
        return values

    def ordered_dates(self, cells: Cells) -> Cells:
        if self.date_order:
            wanted = f"a date with date_order {self.date_order}"
            return self.checked(cells, dates.parse_dates(cells, self.date_order), wanted)
        readings = dates.fitting_orders(cells)
        order, values = next(iter(readings.items()))
        self.checked(cells, values, "a date")
        if len(readings) == 1:
            self.date_order = order
        elif self.like.get("date_order") in readings:
            return readings[self.like["date_order"]]
        for other in readings.values():
            if len(doubtful := cells.filter(pc.not_equal(values, other))):
                raise InputError(
                    f"The date {doubtful[0].as_py()!r} can be read in more than one order."
                    f" Set date_order to {' or '.join(readings)}."
                )
        return values

    def checked(self, cells: Cells, values: Cells, wanted: str) -> Cells:
        """The values, unless some cell gave none."""
        if count := values.null_count - cells.null_count:
            row = pc.index(pc.and_(cells.is_valid(), values.is_null()), True).as_py()
            others = f", nor are {count - 1:,} more cells" * (count > 1)
            raise InputError(
                f"{cells[row].as_py()[:60]!r} in data row {self.rows + row + 1:,} is not {wanted}"
                f"{others}. Correct it, or add it to missing_values"
                + (", or add the column to categorical." if self.inferred else ".")
            )
        return values


def check_exact(cells: Cells) -> None:
    """Identifiers that were stored as floats, and are too long for them, have run together."""
    digits = 53 if cells.type == pa.float64() else 24
    if (pc.max(pc.abs(cells)).as_py() or 0) > 2**digits:
        raise InputError("Its codes are too long for the floats that hold them. Store it as text.")
