"""EconML's estimators on LightGBM, for the designs that are not binary.

Each function fits one and returns its ``effect(X)``, or ``None`` if it cannot take the design.
"""

from typing import Any

import numpy as np
import pandas as pd
from econml.iv.dml import DMLIV
from econml.iv.dr import DRIV
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.model_selection import KFold, cross_val_predict

from benchmarks.general_designs import Study
from benchmarks.peers import Effect, boosting

FEW_LABELS = 12


def as_numbers(study: Study) -> np.ndarray:
    """Few labels become indicators, and many the mean treatment of their other rows."""
    z = study.instrument
    if not isinstance(z, pd.Categorical):
        return z.reshape(len(z), -1).astype(float)
    if len(z.categories) <= FEW_LABELS:
        return pd.get_dummies(z, drop_first=True).to_numpy(float)
    centred = pd.Series(study.treatment - study.treatment.mean())
    groups = centred.groupby(z.codes)
    others = (groups.transform("sum") - centred) / (groups.transform("size") - 1)
    return others.fillna(0).to_numpy()[:, None]


def fit_driv(study: Study, seed: int, instrument: np.ndarray) -> Effect:
    n_rows, is_binary = len(study.y), study.treatment_type == "binary"
    nuisance = boosting(n_rows, seed, threads=1)
    small = nuisance | {"n_estimators": 100, "num_leaves": 8}
    model = DRIV(
        model_y_xw=LGBMRegressor(**nuisance),
        model_t_xw=(LGBMClassifier if is_binary else LGBMRegressor)(**nuisance),
        model_z_xw=LGBMRegressor(**nuisance),
        model_tz_xw=LGBMRegressor(**nuisance),
        flexible_model_effect=LGBMRegressor(**small),
        model_final=LGBMRegressor(**small | {"min_child_samples": max(20, n_rows // 200)}),
        opt_reweighted=True,
        fit_cate_intercept=False,
        discrete_treatment=is_binary,
        random_state=seed,
    )
    return model.fit(study.y, study.treatment, Z=instrument, X=study.X, inference=None).effect


def driv(study: Study, seed: int) -> Effect | None:
    """On the instrument itself, if that is one number or many labels."""
    instrument = as_numbers(study)
    if study.treatment_type == "arms" or instrument.shape[1] > 1:
        return None
    return fit_driv(study, seed, instrument[:, 0])


def driv_on_index(study: Study, seed: int) -> Effect | None:
    """On the treatment's out-of-fold mean given the covariates and the instrument."""
    if study.treatment_type == "arms":
        return None
    features = np.column_stack([study.X, as_numbers(study)])
    mean = LGBMRegressor(**boosting(len(features), seed, threads=1))
    folds = KFold(5, shuffle=True, random_state=seed)
    return fit_driv(study, seed, cross_val_predict(mean, features, study.treatment, cv=folds))


def dmliv(study: Study, seed: int) -> Effect:
    """With an effect that is linear in the covariates."""
    nuisance, is_discrete = boosting(len(study.y), seed, threads=1), study.treatment_type != "dose"
    treatment: Any = LGBMClassifier if is_discrete else LGBMRegressor
    model = DMLIV(
        model_y_xw=LGBMRegressor(**nuisance),
        model_t_xw=treatment(**nuisance),
        model_t_xwz=treatment(**nuisance),
        discrete_treatment=is_discrete,
        cv=5,
        random_state=seed,
    ).fit(study.y, study.treatment, Z=as_numbers(study), X=study.X, inference=None)
    return lambda X: model.const_marginal_effect(X).squeeze()


PEERS = {"driv": driv, "driv_on_index": driv_on_index, "dmliv": dmliv}
