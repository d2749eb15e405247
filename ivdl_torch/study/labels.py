"""The labels of a treatment or an instrument: which counts as 1, or which arm is the reference."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ivdl_torch.errors import InputError
from ivdl_torch.study.inputs import column_of, count_rows, describe, distinct, quote

PLAIN_PAIRS = (
    ("no", "yes"),
    ("n", "y"),
    ("f", "t"),
    ("off", "on"),
    ("control", "treated"),
    ("control", "treatment"),
    ("untreated", "treated"),
)
# YAML reads a bare yes or on as true, so a treated_value may arrive as a boolean.
TRUTH = {word: float(place) for pair in PLAIN_PAIRS[:4] for place, word in enumerate(pair)}
REFERENCES = ("control", "placebo", "untreated", "none", "no")
REMEDIES = {
    "instrument": "If they are all real, set instrument_type to general",
    "treatment": "If they are all real, set treatment_type to dose for amounts, or to arms",
}
MOST_ARMS = 10  # The time grows with the square of this.
MOST_VALUES = 1000  # Counting stops here, to bound the memory.

Key = float | str


def key_of(value: object) -> Key:
    """What a label means, whatever its type, letter case and stray spaces."""
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    text = {"true": "1", "false": "0"}.get(text.casefold(), text.casefold())
    try:
        return float(text) if math.isfinite(float(text)) else text
    except ValueError:
        return text


def plain_order(first: Key, second: Key) -> tuple[Key, Key] | None:
    """The keys as (0, 1) if they themselves say which is which. The alphabet never decides."""
    if isinstance(first, float) and isinstance(second, float):
        return min(first, second), max(first, second)
    return next((pair for pair in PLAIN_PAIRS if {first, second} == set(pair)), None)


def say_yes_and_no(low: object, high: object) -> bool:
    """Whether the labels for 0 and 1 would tell a reader nothing more."""
    return (key_of(low), key_of(high)) in ((0, 1), ("no", "yes"))


@dataclass(frozen=True)
class Labels:
    """The user's own values for 0 (``untreated``) and 1 (``treated``) of one role."""

    untreated: Any
    treated: Any
    role: str = "treatment"

    def encode(self, series: pd.Series) -> np.ndarray:
        """True where a row has the value that counts as 1."""
        return places_among([self.untreated, self.treated], series, self.role) > 0

    def decode(self, flags: np.ndarray) -> np.ndarray:
        """The user's labels for an array of booleans."""
        return as_array([self.untreated, self.treated])[np.asarray(flags, dtype=np.intp)]


def places_among(labels: Sequence[Any], series: pd.Series, role: str) -> np.ndarray:
    """Each row's place among a few labels."""
    subject = describe(role, series.name)
    codes, values = distinct(series, subject)
    places = {key_of(label): place for place, label in enumerate(labels)}
    strange = [value for value in values if key_of(value) not in places]
    if strange or (codes < 0).any():
        raise InputError(
            f"{subject} has {quote(strange[0]) if strange else 'missing values'}, but the "
            f"model knows only {' and '.join(map(quote, labels))}.",
            column=column_of(subject),
        )
    return np.array([places[key_of(value)] for value in values], dtype=np.int8)[codes]


def as_array(labels: Sequence[Any]) -> np.ndarray:
    has_text = any(isinstance(label, str) for label in labels)
    return np.array(labels, dtype=object if has_text else None)


def place_of(wanted: object, labels: Sequence[Any]) -> int | None:
    """Where a label that the user names is, however it is spelt."""
    keys = [key_of(label) for label in labels]
    places = [n for n, key in enumerate(keys) if key_of(wanted) in (key, TRUTH.get(str(key)))]
    return places[0] if len(places) == 1 else None


class LabelTally:
    """Counts the values of a treatment or an instrument, piece by piece."""

    def __init__(self, role: str, name: object, most: int = 2) -> None:
        self.role, self.subject, self.most = role, describe(role, name), most
        self.spellings: dict[Key, Counter[Any]] = {}

    def add(self, series: pd.Series) -> np.ndarray:
        """Count a piece. Returns each row's place among the keys, in the order first seen."""
        codes, values = distinct(series, self.subject)
        if len(values) + len(self.spellings) > MOST_VALUES:
            raise self._too_many(f"hundreds, such as {', '.join(map(quote, values[:3]))}")
        for value, count in zip(values, np.bincount(codes), strict=True):
            value = value.item() if isinstance(value, np.generic) else value
            saved = value if isinstance(value, int | float | str) else str(key_of(value))
            self.spellings.setdefault(key_of(value), Counter())[saved] += int(count)
        places = {key: place for place, key in enumerate(self.spellings)}
        return np.array([places[key_of(value)] for value in values], dtype=np.intp)[codes]

    def merge(self, later: Self) -> np.ndarray:
        """Add another tally. Returns the place here of each of its keys."""
        for key, spellings in later.spellings.items():
            self.spellings.setdefault(key, Counter()).update(spellings)
        keys = list(self.spellings)
        return np.array([keys.index(key) for key in later.spellings], dtype=np.intp)

    def label(self, key: Key) -> Any:
        """The commonest spelling of a key."""
        return min(self.spellings[key].items(), key=lambda item: (-item[1], str(item[0])))[0]

    @property
    def quoted(self) -> list[str]:
        return [quote(self.label(key)) for key in self.spellings]

    def check_count(self) -> None:
        if len(self.spellings) > self.most:
            keys = sorted(self.spellings, key=lambda key: -self.spellings[key].total())
            listed = ", ".join(
                f"{quote(self.label(key))} ({count_rows(self.spellings[key].total())})"
                for key in keys[:8]
            )
            raise self._too_many(f"{len(keys)}: {listed}{', ...' if keys[8:] else ''}")

    @property
    def is_plain(self) -> bool:
        return plain_order(*self.spellings) is not None

    def labels(self, treated_value: object = None) -> Labels:
        """Decide which of the two values counts as 1."""
        keys = sorted(self.spellings, key=str)
        both = " and ".join(quote(self.label(key)) for key in keys)
        order = plain_order(*keys)
        if treated_value is not None:
            if (place := place_of(treated_value, keys)) is None:
                raise InputError(
                    f"treated_value is {quote(treated_value)}, but "
                    f"{self.subject[0].lower()}{self.subject[1:]} has the values {both}.",
                    column=column_of(self.subject),
                )
            order = (keys[1 - place], keys[place])
        elif order is None and self.role == "treatment":
            raise InputError(
                f"{self.subject} has the values {both}. Which one means treated? "
                "Name it with treated_value.",
                column=column_of(self.subject),
            )
        low, high = order or keys
        return Labels(self.label(low), self.label(high), self.role)

    def arms(self, reference: object = None) -> list[Any]:
        """The reference, and then the other labels in sorted order."""
        keys = sorted(self.spellings, key=lambda key: (isinstance(key, str), key))
        labels = [self.label(key) for key in keys]
        place = next((keys.index(word) for word in REFERENCES if word in keys), 0)
        if reference is not None:
            if (named := place_of(reference, labels)) is None:
                raise InputError(
                    f"reference_arm is {quote(reference)}, an arm that no one takes. "
                    f"{self.subject} has the values {', '.join(map(quote, labels))}.",
                    column=column_of(self.subject),
                )
            place = named
        return [labels.pop(place), *labels]

    def _too_many(self, found: str) -> InputError:
        if self.most > 2:
            return InputError(
                f"{self.subject} may have {self.most} arms at most, but has {found}. Merge arms, "
                "or set treatment_type to dose if they are amounts.",
                column=column_of(self.subject),
            )
        return InputError(
            f"{self.subject} must have two values, but has {found}. Recode it to two, or make "
            "codes for 'unknown' missing (missing_values in a config) and set drop_missing. "
            f"{REMEDIES[self.role]}.",
            column=column_of(self.subject),
        )
