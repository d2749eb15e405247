"""The summary of a fit: what was found, how, and how far to trust it."""

import copy
import math
from typing import Any

import numpy as np

from ivdl_torch.inference.comparison import as_text, exported
from ivdl_torch.inference.outcomes import exported_outcomes
from ivdl_torch.inference.text import render
from ivdl_torch.inference.verdict import Verdict, footnote, verdict_of


class Summary:
    """A fit's averages, choices, diagnostics and verdict. Print it, or take ``to_dict()``."""

    def __init__(self, content: dict[str, Any]) -> None:
        self._content = strict(content)

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the results, as sentences, the gravest first."""
        return list(self._content["warnings"])

    @property
    def verdict(self) -> Verdict:
        """Which estimate to use, if any, and the warnings as data."""
        return verdict_of(self._content)

    def to_dict(self) -> dict[str, Any]:
        """The content of ``summary.json``. A number that is infinite or undefined is ``None``."""
        return copy.deepcopy(self._content)

    def to_markdown(self) -> str:
        """The comparison of OLS, 2SLS and this fit's averages, as a Markdown table."""
        return self._exported("pipe")

    def to_latex(self) -> str:
        """The same as a ``tabular``, for the package booktabs."""
        return self._exported("latex_booktabs")

    def _exported(self, style: str) -> str:
        write = exported_outcomes if "outcomes" in self._content else exported
        table, verdict = write(self._content, style), self.verdict
        is_plain = all(each.severity == "minor" for each in verdict.reasons)
        return table if is_plain else f"{table}\n{as_text(footnote(verdict), style)}\n"

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "Summary":
        summary = cls(content)
        repr(summary)  # damaged content should fail now, while its source is known
        return summary

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Summary) and self._content == other._content

    def __repr__(self) -> str:
        return render(self._content)


def strict(value: Any) -> Any:
    """The same content in the types of strict JSON, which has no infinity and no NaN."""
    if isinstance(value, dict):
        return {str(key): strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [strict(entry) for entry in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
