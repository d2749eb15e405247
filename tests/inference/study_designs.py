"""A simple study with a hidden confounder, and its scores under the true nuisance values."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

from ivdl_torch.data.schema import learn_schema
from ivdl_torch.data.study import gather_study
from ivdl_torch.inference import Totals, summarise
from ivdl_torch.inference.methods import InferenceMethods


def draw(
    n=20_000, *, compliance=0.5, propensity=0.5, effect=lambda X: 1 + X.x0, always=0.15, seed=0
):
    """``fit``'s arguments and the truth. The rates and the effect are numbers or functions of X."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1, 1, (n, 4)), columns=["x0", "x1", "x2", "x3"])
    compliance, propensity, effect, always = (
        np.broadcast_to(part(X) if callable(part) else part, n).astype(float)
        for part in (compliance, propensity, effect, always)
    )
    hidden, z = rng.uniform(size=n), rng.uniform(size=n) < propensity
    a = hidden < always + compliance * z
    y = effect * a + X.x1.to_numpy() + 3 * (0.5 - hidden) + rng.normal(size=n)
    truth = {"propensity": propensity, "effect": effect}
    for arm in (0, 1):
        truth[f"uptake_{arm}"] = always + arm * compliance
        truth[f"outcome_{arm}"] = effect * truth[f"uptake_{arm}"] + X.x1.to_numpy()
    data = {"X": X, "y": y, "treatment": a.astype(int), "instrument": z.astype(int)}
    return data, pd.DataFrame(truth)


def true_scores(data, truth, **columns):
    """A frame like a model's ``scores_``, with no learning in it. ``columns`` replace its own."""
    y, a, z = data["y"], data["treatment"], data["instrument"]
    rows = truth.assign(outcome=y, treatment=a, instrument=z, weight=1.0, fold=truth.index % 5)
    rows = rows.assign(**columns)
    signed = np.where(z, 1 / rows.propensity, -1 / (1 - rows.propensity))
    for name, seen in (("outcome", y), ("uptake", a)):
        one, zero = rows[f"{name}_1"], rows[f"{name}_0"]
        rows[f"{name}_score"] = one - zero + signed * (seen - np.where(z, one, zero))
    delta = rows.uptake_1 - rows.uptake_0
    return rows.assign(
        raw_compliance=delta,
        compliance=delta,
        effect_score=rows.effect + (rows.outcome_score - rows.effect * rows.uptake_score) / delta,
        precision=delta**2 * rows.propensity * (1 - rows.propensity),
        propensity_clipped=False,
        compliance_floored=False,
        weight_clipped=False,
    )


def samplings(n):
    """Columns of scores for each way of sampling the rows, by name."""
    rng = np.random.default_rng(1)
    weight, cluster = {"weight": rng.exponential(size=n)}, {"cluster": rng.integers(40, size=n)}
    return {"plain": {}, "weights": weight, "clusters": cluster, "both": weight | cluster}


def regress(rows, target, design=None, cov_type="HC0"):
    """statsmodels' weighted least squares, on a constant unless a design is given."""
    model = sm.WLS(target, np.ones(len(rows)) if design is None else design, weights=rows.weight)
    if "cluster" in rows:
        return model.fit(cov_type="cluster", cov_kwds={"groups": rows.cluster}, use_t=True)
    return model.fit(cov_type=cov_type)


class Oracle(InferenceMethods):
    """The inference on true nuisance values, for a model that predicts with a given function."""

    def __init__(self, data, truth, predict=lambda X: 1 + X.x0, **columns):
        study = gather_study(**data)
        self.predict, self.schema_ = predict, learn_schema(lambda: [study])
        self.covariates_ = study.covariates.join(study.controls)
        self.scores_ = true_scores(data, truth, effect=self.effect(self.covariates_), **columns)
        self.totals_ = Totals.of(self.scores_)
        self.summary_ = summarise(self.totals_, self.scores_, self.covariates_, self.schema_, {})

    def effect(self, X):
        return np.broadcast_to(self.predict(X), len(X)).astype(float)

    def _honest_split(self):
        units = self.scores_.get("cluster", self.scores_.index)
        return np.asarray(units % 2 == 0), self.effect(self.covariates_)
