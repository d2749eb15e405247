"""Averages, intervals, tests, rules and diagnostics: cross-fitted scores in, results out."""

from ivdl_torch.inference.estimates import ComplierEstimate, Estimate
from ivdl_torch.inference.summary import Summary
from ivdl_torch.inference.summary import summarise as summarise
from ivdl_torch.inference.totals import Totals as Totals

__all__ = ["ComplierEstimate", "Estimate", "Summary"]
