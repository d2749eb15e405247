"""`IVDL`, which holds one `Fitted` and hands each question about it to a function."""

from ivdl_torch.estimator.model import IVDL

__all__ = ["IVDL"]
