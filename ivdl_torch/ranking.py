from ivdl_torch.estimator.candidates import rank_models

__all__ = ["rank_models"]
