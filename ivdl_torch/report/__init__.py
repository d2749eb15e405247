"""A fitted model's report as one page, its plots as matplotlib figures, and a table for a paper."""

from ivdl_torch.report.effect_plots import plot_covariates, plot_effects
from ivdl_torch.report.page import write_report
from ivdl_torch.report.subgroup_plots import plot_scatter, plot_subgroups
from ivdl_torch.report.tables import table
from ivdl_torch.report.trust_plots import plot_calibration, plot_overlap, plot_training

__all__ = [
    "plot_calibration",
    "plot_covariates",
    "plot_effects",
    "plot_overlap",
    "plot_scatter",
    "plot_subgroups",
    "plot_training",
    "table",
    "write_report",
]
