"""The questions that a fitted model answers."""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from ivdl_torch.data.encoding import Encoder
from ivdl_torch.data.inputs import as_frame, count_rows
from ivdl_torch.data.schema import LEAST_ROWS, Schema
from ivdl_torch.errors import InputError, suggestion
from ivdl_torch.inference.estimates import ComplierEstimate, Estimate
from ivdl_torch.inference.groups import ate_row, late_row, tabulate
from ivdl_torch.inference.heterogeneity import Calibration, Ranking, calibrate, rank
from ivdl_torch.inference.importance import permutation_importance
from ivdl_torch.inference.policy import Policy, PolicyTree, policy_tree, threshold_policy
from ivdl_torch.inference.projection import project
from ivdl_torch.inference.summary import Summary
from ivdl_torch.inference.totals import Totals
from ivdl_torch.inference.trees import Halves, Tree, subgroup_tree, tree_limits
from ivdl_torch.settings import check_count, check_number


class InferenceMethods:
    """The part of ``IVDL`` that turns its stored scores into results.

    All results allow for sample weights and clusters. Tables have the columns ``value``,
    ``stderr``, ``lower``, ``upper`` and ``p_value``, and their intervals miss a share ``alpha``
    of the time. A loaded model holds no rows, and gives only ``ate``, ``late`` and ``summary``.
    """

    schema_: Schema
    totals_: Totals
    summary_: Summary
    scores_: pd.DataFrame | None
    covariates_: pd.DataFrame | None
    _index: pd.Index | None = None

    if TYPE_CHECKING:

        def effect(self, X: Any) -> np.ndarray: ...
        def _honest_split(self) -> tuple[np.ndarray, np.ndarray]: ...

    def ate(self) -> Estimate:
        """The average effect over everyone."""
        self._require_fit()
        return self.totals_.ate()

    def late(self) -> ComplierEstimate:
        """The average effect among compliers, whose treatment the instrument changes."""
        self._require_fit()
        return self.totals_.late()

    def summary(self) -> Summary:
        """The averages, what was chosen, the diagnostics and the warnings."""
        self._require_fit()
        return self.summary_

    def ate_by(self, by: Any, bins: int | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The average effect within groups, beside the mean ``predicted`` out of fold.

        Args:
            by: The name of a covariate or control, a list of names, or a value for each row
                of the fit, in its order.
            bins: Cut a number into this many ranges of about equal size.
            alpha: One less the level of the intervals.
        """
        scores, _ = self._scored_rows()
        return tabulate(scores, self._grouping(by), bins, partial(ate_row, alpha=alpha))

    def late_by(self, by: Any, bins: int | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The complier average and its ``robust_set`` within groups, which are as in `ate_by`."""
        scores, _ = self._scored_rows()
        return tabulate(scores, self._grouping(by), bins, partial(late_row, alpha=alpha))

    def projection(
        self, columns: str | Sequence[str] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The linear function of named covariates or controls that is closest to the effect.

        The default is all the covariates. A term that the earlier ones determine is NaN.
        """
        scores, covariates = self._scored_rows()
        schema = self.schema_
        parts = {part.name: part for part in (*schema.covariates.parts, *schema.controls.parts)}
        names = schema.covariates.columns if columns is None else known(columns, list(parts))
        return project(scores, covariates, Encoder(tuple(parts[name] for name in names)), alpha)

    def calibration(self, groups: int = 5, alpha: float = 0.05) -> Calibration:
        """Whether the predicted variation is real, and the effects by its quantiles."""
        check_count("groups", groups, 2, 100)
        return calibrate(self._scored_rows()[0], groups, alpha)

    def ranking(self, alpha: float = 0.05) -> Ranking:
        """How well the predictions order the rows: the TOC curve, AUTOC and Qini."""
        return rank(self._scored_rows()[0], alpha)

    def importance(self) -> pd.DataFrame:
        """How much the predicted effect moves with each covariate, largest first.

        ``change`` is a standard deviation in the outcome's units, and ``share`` the covariate's
        part of the sum of their squares. Both describe the fit: `calibration` says if it is real.
        """
        scores, covariates = self._scored_rows()
        columns = covariates[self.schema_.covariates.columns]
        return permutation_importance(self.effect, columns, scores["weight"].to_numpy())

    def policy(self, cost: float = 0.0, budget: float | None = None) -> Policy:
        """The rule that treats where the effect exceeds the cost, and what it gains.

        Args:
            cost: The cost of treating a row, in the outcome's units.
            budget: The largest share of rows that may be treated.
        """
        check_number("cost", cost, -math.inf, math.inf)
        if budget is not None and budget != 1:
            check_number("budget, a share of the rows,", budget, 0, 1)
        scores, covariates = self._scored_rows()
        return threshold_policy(scores, self.effect(covariates), cost, budget or 1)

    def subgroup_tree(self, depth: int = 3, min_share: float = 0.05, alpha: float = 0.05) -> Tree:
        """Subgroups of like effect, each of about ``min_share`` of the rows or more.

        One half of the clusters chooses the splits and the other measures the leaves.
        """
        limits = tree_limits(depth, min_share)
        return subgroup_tree(self._halves(), limits, alpha)

    def policy_tree(
        self, cost: float = 0.0, depth: int = 2, min_share: float = 0.05, alpha: float = 0.05
    ) -> PolicyTree:
        """A rule that people can read, chosen and measured as `subgroup_tree` is."""
        check_number("cost", cost, -math.inf, math.inf)
        limits = tree_limits(depth, min_share)
        return policy_tree(self._halves(), self.schema_.treatment, cost, limits, alpha)

    def _require_fit(self) -> None:
        if not hasattr(self, "totals_"):
            raise NotFittedError("This model is not fitted yet. Call fit first.")

    def _scored_rows(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        self._require_fit()
        if self.scores_ is None or self.covariates_ is None:
            raise InputError(
                "A loaded model holds no rows, so it gives only the overall averages. Ask this of "
                "the model that fit returned, or fit again."
            )
        return self.scores_, self.covariates_

    def _halves(self) -> Halves:
        scores, covariates = self._scored_rows()
        encoder = self.schema_.covariates
        features = encoder.transform(covariates[encoder.columns], warn=False)
        return Halves(scores, features, encoder, *map(np.asarray, self._honest_split()))

    def _grouping(self, by: Any) -> pd.DataFrame:
        scores, covariates = self._scored_rows()
        n_rows = self.totals_.counts["rows"]
        if isinstance(by, str) or (isinstance(by, list | tuple) and 0 < len(by) < LEAST_ROWS):
            return covariates[known(by, list(covariates.columns))]
        is_indexed = isinstance(by, pd.Series | pd.DataFrame) and self._index is not None
        if is_indexed and len(by) == n_rows and not by.index.equals(self._index):
            raise InputError(
                "The index of by differs from that of the rows that were fitted, so they may not "
                "match. Take it from the same frame, or pass an array to match by position."
            )
        keys = as_frame(by, "by", "group")
        if len(keys) != n_rows or keys.empty:
            raise InputError(
                f"by has {count_rows(len(keys))}, but the fit used {n_rows:,}. Give a value for "
                "each of those, or the name of a covariate or control."
            )
        return keys.take(scores.index)  # a streamed fit keeps a sample of its rows


def known(names: Any, columns: list[str]) -> list[str]:
    """One name or several as a list, each of which is among the columns."""
    names = [names] if np.ndim(names) == 0 else names
    names = list(dict.fromkeys(map(str, names)))
    for name in names:
        if name not in columns:
            raise InputError(
                f"The fit has no covariate or control {name!r}.{suggestion(name, columns)}"
            )
    return names
