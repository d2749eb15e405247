"""A treatment that is an amount, or one of several arms."""

import math
from collections import Counter
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ivdl_torch.errors import InputError
from ivdl_torch.study.inputs import as_numbers, column_of, count_rows, describe, quote
from ivdl_torch.study.labels import MOST_ARMS, LabelTally, key_of
from ivdl_torch.study.roles import Study
from ivdl_torch.study.warnings.outcomes import OutcomeTally

LEAST_TAKERS = 5  # With fewer, some folds would hold no one who takes an arm.
AS_ARMS = " If they are labels, set treatment_type to arms."


class Dose(NamedTuple):
    """The learners see ``(dose - center) / scale``, which varies about as much as a coin."""

    center: float = 0.0
    scale: float = 1.0


def doses_of(study: Study) -> np.ndarray:
    subject = describe("treatment", study.treatment.name)
    doses = as_numbers(study.treatment, subject, AS_ARMS).astype(float)
    if wrong := int((~(abs(doses) < 1e100) & (study.weights > 0)).sum()):
        raise InputError(
            f"{subject} is missing or huge in {count_rows(wrong)}. Make those NaN.",
            column=column_of(subject),
        )
    return doses


class DoseTally:
    """The lowest, the highest and the commonest doses."""

    def __init__(self, name: object) -> None:
        self.subject, self.values = describe("treatment", name), OutcomeTally()

    def add(self, study: Study) -> np.ndarray:
        doses, use = doses_of(study), study.weights > 0
        if use.any():
            self.values.add(doses[use], np.zeros(use.sum(), int), study.copies[use])
        return doses

    def dose(self, sample: np.ndarray, spread: float) -> Dose:
        """A real dose and a power of two, so that whole doses stay exact in single precision."""
        ends = self.values.counts.index[[0, -1]].to_numpy()
        if ends[0] == ends[1]:
            raise InputError(
                f"{self.subject} is constant: it is {ends[0]:g} in every row.",
                column=column_of(self.subject),
            )
        sample = np.append(sample, ends)
        center = np.quantile(sample, 0.5, method="nearest")
        return Dose(float(center), 2.0 ** round(math.log2(2 * (spread or sample.std()))))


class ArmTally(LabelTally):
    """Also the rows with any weight in each arm, and the arms that a category lists."""

    def __init__(self, name: object) -> None:
        super().__init__("treatment", name, MOST_ARMS)
        self.takers: Counter[int] = Counter()
        self.listed: dict[Any, Any] = {}

    def add_study(self, study: Study) -> np.ndarray:
        if isinstance(study.treatment.dtype, pd.CategoricalDtype):
            self.listed |= {key_of(each): each for each in study.treatment.cat.categories}
        places = self.add(study.treatment)
        self.takers.update(dict(enumerate(np.bincount(places, study.weights > 0).tolist())))
        return places

    def merge(self, later: Self) -> np.ndarray:
        places = super().merge(later)
        self.takers.update({int(places[place]): count for place, count in later.takers.items()})
        self.listed |= later.listed
        return places

    def check_taken(self) -> None:
        if unused := [label for key, label in self.listed.items() if key not in self.spellings]:
            raise InputError(
                f"{self.subject} lists the arm {quote(unused[0])}, which no one takes, so it has "
                "no effect to estimate. Drop it with remove_unused_categories().",
                column=column_of(self.subject),
            )
        for place, arm in enumerate(self.quoted):
            if (count := int(self.takers[place])) < LEAST_TAKERS:
                raise InputError(
                    f"{self.subject} has the arm {arm}, which next to no one takes: "
                    f"{count_rows(count)} with any weight, and it needs {LEAST_TAKERS}. Merge it "
                    "with another arm, or make it missing if it is a code for unknown.",
                    column=column_of(self.subject),
                )
