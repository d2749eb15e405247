"""Small fits of the benchmarks' general designs, made once in each process."""

from functools import cache

from fits import fit

from benchmarks.general_designs import draw

QUICK = {"network": {"steps": 60}, "folds": 3, "repeats": 1}


def arguments(study):
    roles = {"treatment": study.treatment, "instrument": study.instrument}
    return {"X": study.X, "y": study.y, **roles, **study.design}


def fit_study(study, changes=None, **settings):
    types = {"instrument_type": "general", "treatment_type": study.treatment_type}
    return fit(arguments(study) | (changes or {}), **types | QUICK | settings)


@cache
def fitted(design, n_rows=5000):
    study, fresh = draw(design, 0, n_rows)
    return fit_study(study), study, fresh
