"""What the effect is: cross-fitted scores in, averages, intervals and tests out."""

from ivdl_torch.inference.estimates import ComplierEstimate, Estimate
from ivdl_torch.inference.summary import Summary

__all__ = ["ComplierEstimate", "Estimate", "Summary"]
