"""A simple study with a hidden confounder, and its scores under the true nuisance values."""

from dataclasses import replace

import numpy as np
import pandas as pd
import statsmodels.api as sm

from ivdl_torch.checks.review import summarise
from ivdl_torch.estimator.model import IVDL
from ivdl_torch.inference.scored import Scored
from ivdl_torch.inference.totals import Totals
from ivdl_torch.persistence.fitted import Fitted
from ivdl_torch.persistence.kept import Kept
from ivdl_torch.study.roles import gather_study
from ivdl_torch.study.schema import learn_schema, tally_study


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
        instrument_weight=np.abs(signed),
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


class Oracle(IVDL):
    """The inference on true nuisance values, for a model that predicts with a given function."""

    def __init__(self, data, truth, predict=lambda X: 1 + X.x0, **columns):
        super().__init__()
        study = gather_study(**data)
        self.function, schema = predict, learn_schema(tally_study(lambda: [study]))
        covariates = study.covariates.join(study.controls)
        scores = true_scores(data, truth, effect=self.effect(covariates), **columns)
        self.chose = np.asarray(scores.get("cluster", scores.index) % 2 == 0)
        scored, totals = Scored(scores, covariates, schema), Totals.of(scores)
        kept = Kept(scored, None, None, None, None, 0, [self.chose, self.effect(covariates)])
        self._fitted = Fitted(
            {},
            schema,
            None,
            totals,
            summarise(totals, scored, {"choices": {}}, None, [], "known"),
            {},
            kept=kept,
        )

    def effect(self, X):
        return np.broadcast_to(self.function(X), len(X)).astype(float)

    def keep_only(self, **rows):
        """Put other rows in the place of the scored ones, or with no arguments none."""
        kept = self.fitted_.kept
        kept = replace(kept, scored=replace(kept.scored, **rows)) if rows else None
        self._fitted = replace(self.fitted_, kept=kept)
