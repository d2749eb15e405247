"""Gaps in an instrument of several columns, as genetic variants have them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ivdl_torch.cautions import Caution
from ivdl_torch.errors import InputError
from ivdl_torch.study.inputs import as_numbers, is_blank
from ivdl_torch.study.layout import as_one_column
from ivdl_torch.study.roles import Study
from ivdl_torch.study.tally import StudyTally
from ivdl_torch.study.warnings.timing import t_statistic

TELLING = 4  # Standard errors. Fewer would make controls of some of many columns by chance.


@dataclass(frozen=True)
class Gaps:
    """By column: how many there are, and what fills them.

    The first stage could learn from a filled value that it was missing. So where the gaps go with
    the treatment or the outcome they are ``telling``, and their indicator becomes a control.
    """

    counts: dict[str, int]
    fills: dict[str, Any]
    telling: list[str]

    @classmethod
    def of(cls, tally: StudyTally) -> Self | None:
        if not tally.general or not (own := [c for c in tally.general.columns if c.n_missing]):
            return None
        use = tally.sample["layout"]["weight"].to_numpy() > 0
        roles = tally.sample["roles"].loc[use, ["treatment", "outcome"]].to_numpy(float).T
        fills, telling = {}, []
        for column in own:
            values = tally.sample["instrument"][column.name]
            if (blank := is_blank(values, column.subject)).all():
                message = f"{column.subject} is missing in all or nearly all rows. Leave it out."
                raise InputError(message, column=column.name)
            if column.kind == "number":
                total = tally.general.sums[column.name]
                fills[column.name] = total / (column.n_rows - column.n_missing)
            else:
                fills[column.name] = values[~blank].value_counts().idxmax()
            if max(t_statistic(blank[use], each) for each in roles) > TELLING:
                telling.append(column.name)
        return cls({column.name: column.n_missing for column in own}, fills, telling)

    def filled(self, study: Study) -> Study:
        instruments, marks = self._fill(study.instruments)
        changes = {"instruments": instruments, "controls": study.controls.assign(**marks)}
        if (lost := study.lost_rows) is not None:
            own, marks = self._fill(lost["instrument"])
            added = {"instrument": own, "control": pd.DataFrame(marks, lost.index)}
            others = lost.drop(columns="instrument", level=0)
            changes["lost_rows"] = pd.concat([others, pd.concat(added, axis=1)], axis=1)
        return replace(study, instrument=as_one_column(instruments, "instrument"), **changes)

    def _fill(self, given: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
        """The columns without their gaps, and the indicators of the telling ones."""
        instruments, marks = given.copy(), {}
        for name, fill in self.fills.items():
            column, blank = given[name], is_blank(given[name], name)
            if isinstance(column.dtype, pd.CategoricalDtype):  # A piece may lack that label.
                column = column.cat.add_categories({fill} - {*column.cat.categories})
            elif isinstance(fill, float):
                column = pd.Series(as_numbers(column, name), column.index, float)
            instruments[name] = column.mask(blank, fill)
            if name in self.telling:
                marks[f"gap in {name}"] = blank.astype(np.float32)
        return instruments, marks

    def warning(self) -> Caution:
        finding = (
            "Gaps in the instrument were filled with their column's mean, or its commonest label: "
            f"{sum(self.counts.values()):,} in {len(self.counts):,} of its columns, and most in "
            f"{max(self.counts, key=self.counts.__getitem__)!r}."
        )
        if self.telling:
            finding += (
                f" Those in {', '.join(map(repr, self.telling))} go with the treatment or the "
                "outcome, so the fit adjusts for them."
            )
        remedy = "If a gap can follow from the instrument's own value, leave that column out."
        return Caution("filled_instrument", finding, remedy, self.counts)
