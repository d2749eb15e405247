import json
import re

import numpy as np
import pytest
from sklearn.metrics import r2_score
from study_designs import Oracle, draw, samplings

from ivdl_torch.inference import Summary


def diagnostics(model):
    return model.summary().to_dict()["diagnostics"]


def assert_warns(model, pattern):
    assert any(re.search(pattern, warning) for warning in model.summary().warnings), model.summary()


@pytest.mark.parametrize("sampling", samplings(1000).values(), ids=samplings(1000))
def test_sound_studies_raise_no_warning(sampling):
    for seed in range(15):
        study = draw(1000, propensity=lambda X: 0.5 + 0.3 * X.x1, seed=seed)
        assert Oracle(*study, **sampling).summary().warnings == []


def test_balance_and_fit_match_their_definitions():
    data, truth = draw(5000, propensity=lambda X: 0.5 + 0.35 * X.x1)
    weight = samplings(5000)["weights"]["weight"]
    found = diagnostics(Oracle(data, truth, weight=weight))
    x1, z = data["X"].x1, data["instrument"]
    inverse = weight / np.where(z, truth.propensity, 1 - truth.propensity)
    gap = next(gap for gap in found["balance"] if gap["feature"] == "x1")
    for key, by in (("raw", weight), ("weighted", inverse)):
        difference = np.average(x1, weights=by * z) - np.average(x1, weights=by * (1 - z))
        deviation = np.cov(x1, aweights=weight, ddof=0) ** 0.5
        assert gap[key] == pytest.approx(difference / deviation, abs=1e-6)
    fit = found["nuisance_fit"]["propensity"]["r_squared"]
    assert fit == pytest.approx(r2_score(z, truth.propensity, sample_weight=weight))
    kish = [inverse[z == arm].sum() ** 2 / (inverse[z == arm] ** 2).sum() for arm in (0, 1)]
    assert found["effective_size"]["arms"] == pytest.approx(kish)
    spread = [found["overlap"][key] for key in ("low", "median", "high")]
    assert spread == pytest.approx([0.185, 0.5, 0.815], abs=0.02)


@pytest.mark.parametrize("effect", [1, -1])
def test_taking_out_the_stated_direct_effect_overturns_the_late(effect):
    data, truth = draw(5000, effect=effect)

    def without(direct):
        shifted = data | {"y": data["y"] - direct * data["instrument"]}
        return Oracle(shifted, truth.assign(outcome_1=truth.outcome_1 - direct)).late()

    direct = diagnostics(Oracle(data, truth))["direct_effect"]
    assert without(direct["to_zero"]).value == pytest.approx(0, abs=1e-9)
    edges = without(direct["to_insignificance"]).robust_set()[0]
    assert edges[effect < 0] == pytest.approx(0, abs=1e-9)


def test_a_change_of_sign_warns_only_if_held_out_rows_confirm_it():
    real = draw(always=0.4, compliance=lambda X: np.where(X.x0 > -0.5, 0.4, -0.3))
    assert_warns(Oracle(*real), r"opposite way for 2[45]\.\d% of rows")
    data, truth = draw()
    mistaken = truth.assign(uptake_1=np.where(data["X"].x0 > -0.5, 0.65, 0.1))
    assert not diagnostics(Oracle(data, mistaken))["compliance"]["changes_sign"]


def test_a_wrong_propensity_shows_in_the_balance():
    study = draw(propensity=lambda X: 0.5 + 0.35 * X.x1)
    assert_warns(Oracle(*study, propensity=0.5), r"'x1' differs by 0\.8\d standard deviations")


def test_a_bad_nuisance_is_named():
    assert_warns(Oracle(*draw(2000), outcome_1=5.0), r"outcome model .* \(R² = -\d")


def test_few_clusters_and_extreme_weights_warn():
    study = draw(2000)
    assert_warns(Oracle(*study, cluster=np.arange(2000) % 8), "few clusters: 8")
    weight = np.where(np.arange(2000) < 10, 1000, 1)
    assert_warns(Oracle(*study, weight=weight), r"effective sample size is small.* count as \d+\.")


def test_a_late_that_a_binary_outcome_cannot_have_warns():
    data, truth = draw(compliance=0.1)
    leaking = np.random.default_rng(1).random(20_000) < 0.3 + 0.4 * data["instrument"]
    model = Oracle(data | {"y": 1.0 * leaking}, truth, outcome_0=0.3, outcome_1=0.7)
    assert_warns(model, r"LATE of [34]\.\d+ is impossible")


@pytest.mark.parametrize("columns", [{}, {"cluster": 0}], ids=["sound", "says nothing"])
def test_a_summary_survives_strict_json(columns):
    summary = Oracle(*draw(500, compliance=0.02), **columns).summary()
    copy = Summary.from_dict(json.loads(json.dumps(summary.to_dict(), allow_nan=False)))
    assert copy == summary
    assert "robust to a weak instrument: -inf to" in repr(copy)
