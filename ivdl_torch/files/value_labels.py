"""What becomes of a numeric column whose codes have labels, as in Stata, SPSS and SAS."""

import re
import warnings
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ivdl_torch.cautions import Caution
from ivdl_torch.errors import InputError, IVDLWarning
from ivdl_torch.files.cells import ANSWERS, as_text
from ivdl_torch.files.tables import Cells, fold

NO_ANSWER = re.compile(
    r"\b(missing|refus\w+|unknown|(don.?t|do not|doesn.?t) know|dk|n/?a|niu|no (answer|response)"
    r"|not (applicable|asked|stated|known|reported|ascertained|in universe)|inapplicable)\b",
    re.IGNORECASE,
)
NEGATIVE = re.compile(r"no|false|control|placebo|untreated", re.IGNORECASE)
POSITIVE = re.compile(r"yes|true|treated|treatment", re.IGNORECASE)


def spell_codes(labels: dict[Any, str]) -> dict[str, str]:
    """The labels by their codes' text, which is how JSON and a text file hold a code."""
    return {str(code).removesuffix(".0"): str(label).strip() for code, label in labels.items()}


def codes_in(cells: Cells) -> set[str]:
    return set(as_text(pc.unique(cells).drop_null()).to_pylist())


def are_categories(cells: Cells, labels: dict[str, str]) -> bool:
    """Whether every value has a label, and the column is more than a plain 0/1 indicator.

    Codes such as 1 = yes, 2 = no must not stay numbers: the larger would count as treated.
    """
    codes = codes_in(cells)
    if codes <= {"0", "1"}:
        return bool(
            POSITIVE.fullmatch(labels.get("0", "")) or NEGATIVE.fullmatch(labels.get("1", ""))
        )
    return codes <= labels.keys()


def are_answers(cells: Cells, labels: dict[str, str]) -> bool:
    """Whether every code means yes or no, which as amounts are 1 and 0 whatever their codes."""
    return all(labels.get(code, "").casefold() in ANSWERS for code in codes_in(cells))


def as_read(value: Any, reading: dict[str, Any]) -> Any:
    """A value that the user gave by code or by label, as a column that was read so holds it."""
    labels = reading.get("labels", {})
    if reading.get("kind") == "number":
        codes = (code for code, label in labels.items() if fold(label) == fold(value))
        return next(codes, value)
    is_label = fold(value) in map(fold, labels.values())
    return value if is_label else labels.get(str(value).removesuffix(".0"), value)


def apply_labels(text: Cells, labels: dict[str, str]) -> Cells:
    positions = pc.index_in(text, pa.array(list(labels), text.type))
    return pc.coalesce(pa.array(list(labels.values()), text.type).take(positions), text)


def check_amounts(name: str, cells: Cells, labels: dict[str, str]) -> None:
    """A labelled value among amounts, such as 99 for "refused", may be no amount at all."""
    codes = codes_in(cells) if labels else set()
    if codes <= {"0", "1"}:
        return
    used = {code: label for code, label in labels.items() if code in codes}
    for code, label in used.items():
        if NO_ANSWER.search(label):
            raise InputError(
                f"Its value {code} is labelled {label!r}, so it is not an amount."
                f" Add {label!r} to missing_values, or the column to categorical."
            )
    if used:
        listed = ", ".join(f"{code} = {label!r}" for code, label in list(used.items())[:5])
        message = Caution(
            "unclear_values",
            f"Column {name!r} is read as numbers, its labelled codes included ({listed}).",
            "If any of them means missing, add its label to missing_values.",
            [name],
        )
        warnings.warn(message, IVDLWarning, stacklevel=2)
