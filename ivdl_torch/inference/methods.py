"""The questions that a fitted model answers."""

from sklearn.exceptions import NotFittedError

from ivdl_torch.inference.estimates import ComplierEstimate, Estimate
from ivdl_torch.inference.summary import Summary
from ivdl_torch.inference.totals import Totals


class InferenceMethods:
    """The part of ``IVDL`` that turns its stored scores into results."""

    totals_: Totals
    summary_: Summary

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

    def _require_fit(self) -> None:
        if not hasattr(self, "totals_"):
            raise NotFittedError("This model is not fitted yet. Call fit first.")
