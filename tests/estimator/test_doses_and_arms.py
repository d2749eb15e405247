"""Treatments that are amounts, or one of several arms."""

from dataclasses import replace
from functools import cache

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from fits import fit
from general_fits import QUICK, arguments, fit_study, fitted
from linearmodels.iv import IV2SLS
from sklearn.linear_model import LogisticRegression

from benchmarks.general_designs import draw
from ivdl_torch import IVDL, InputError, rank_models

NAMES = np.array(["usual", "small", "aide"])


@cache
def trial():
    data, fresh = draw("three_arm_trial", 0, 6000)
    data = replace(data, treatment=NAMES[data.treatment], effect=data.effect[:, ::-1])
    return (
        fit_study(data, reference_arm="Usual"),
        data,
        replace(fresh, effect=fresh.effect[:, ::-1]),
    )


def test_a_doses_effect_is_that_of_one_unit():
    model, data, fresh = fitted("dose_binary_instrument")
    assert abs(model.ate().value - data.effect.mean()) < 3 * model.ate().stderr
    assert np.mean((model.effect(fresh.X) - fresh.effect) ** 2) < 0.4 * fresh.effect.var()
    assert model.late().first_stage.value == pytest.approx(1.25, abs=0.15)
    assert (model.scores_["treatment"] == data.treatment).all()
    assert model.dose_weights()["value"].sum() == pytest.approx(1)
    assert "one more unit of" in str(model.summary())


def test_a_doses_unit_changes_nothing_but_the_scale():
    data = draw("dose_binary_instrument", 0, 600)[0]
    years, tiny = (
        fit_study(data, {"treatment": data.treatment * unit + 3, "y": data.y > 0}, final="linear")
        for unit in (1, 2.0**-12)
    )
    assert tiny.effect(data.X) == pytest.approx(2**12 * years.effect(data.X), rel=1e-4)
    assert tiny.late().robust_set()[0] == pytest.approx(
        2**12 * np.array(years.late().robust_set()[0])
    )
    assert tiny.effect(data.X).max() > 1  # The bound of a two-valued outcome is for a whole switch.


@pytest.mark.parametrize(
    "question",
    ["compliers", "quantile_effects", "bounds", "validity_test", "policy", "policy_tree"],
)
@pytest.mark.slow
def test_what_needs_a_binary_treatment_refuses_a_dose_and_arms(question):
    for model, kind in ((fitted("dose_binary_instrument")[0], "a dose"), (trial()[0], "arms")):
        with pytest.raises(InputError, match=f"does not apply to {kind}: "):
            getattr(model, question)()


def test_no_best_dose_is_recommended_and_arms_have_no_late():
    model, data, _ = fitted("dose_binary_instrument")
    with pytest.raises(InputError, match="no best dose"):
        model.recommend(data.X)
    with pytest.raises(InputError, match="leaks one arm's effect"):
        trial()[0].late()
    assert "late" not in str(trial()[0].summary().to_dict()["arms"]["small"].keys())


def test_each_arm_has_its_own_effects_and_average():
    model, data, fresh = trial()
    assert model.arms_ == ["aide", "small"]
    errors = np.mean((model.effect(fresh.X) - fresh.effect) ** 2, axis=0)
    assert errors.mean() < 0.5 * fresh.effect.var(0).mean()
    for arm, truth in zip(model.arms_, data.effect.mean(0), strict=True):
        assert abs(model.ate(arm=arm).value - truth) < 3 * model.ate(arm=arm).stderr
    lower, upper = model.effect_interval(fresh.X)
    assert (lower + upper) / 2 == pytest.approx(model.effect(fresh.X))
    assert model.calibration(arm="small").p_value < 0.001
    slopes = model.projection(["x1", "x2"])["value"]
    assert [slopes["small", "x1"], slopes["aide", "x2"]] == pytest.approx([0.7, -0.5], abs=0.3)
    assert model.ate_by("x1", bins=2).index.names == ["arm", "x1"]


def test_two_arms_are_compared_with_the_error_of_their_difference():
    model = trial()[0]
    gaps = model.scores_["effect_score"]["small"] - model.scores_["effect_score"]["aide"]
    pair = model.ate("small", against="aide")
    assert [pair.value, pair.stderr] == pytest.approx([gaps.mean(), gaps.sem()], rel=1e-3)
    assert model.ate("usual", against="aide").value == -model.ate("aide").value
    for arm, cause in ((None, "one arm at a time"), ("usual", "reference"), ("big", "no arm")):
        with pytest.raises(InputError, match=cause):
            model.ate(arm)


@pytest.mark.slow
def test_an_offer_that_draws_people_from_another_arm_leaks_no_effect():
    random, n_rows = np.random.default_rng(0), 6000
    x, z, hidden = (
        random.integers(2, size=n_rows),
        random.integers(3, size=n_rows),
        random.random(n_rows),
    )
    arm = np.where(hidden < np.where(x, 0.4, 0.6), z, 0)
    arm = np.where((x == 1) & (hidden > 0.5), np.where(z == 1, 0, 2), arm)
    y = 4 * x * (arm == 2) + hidden + 0.1 * random.normal(size=n_rows)
    data = {"X": x, "y": y, "treatment": arm, "instrument": z.astype(str)}
    table = fit(data, **QUICK, instrument_type="general", treatment_type="arms").compare()["value"]
    assert [table[1, "ate"], table[2, "ate"]] == pytest.approx([0, 2], abs=0.15)
    assert table[1, "2sls"] < -0.5


def test_arms_that_the_instrument_moves_only_together_are_called_weak():
    random = np.random.default_rng(0)
    z, hidden = random.normal(size=(2, 2000))
    arm = (z + hidden > 0) * random.integers(1, 3, 2000)
    data = {"X": None, "y": arm + hidden, "treatment": arm, "instrument": z}
    model = fit(data, **QUICK, instrument_type="general", treatment_type="arms")
    assert sum("is weak" in text for text in model.summary().warnings) == 2
    assert model.compare()["value"].xs("2sls", level=1).isna().all()


def test_ols_and_2sls_of_arms_match_linearmodels():
    model, data, _ = trial()
    taken = pd.get_dummies(data.treatment, dtype=float)[model.arms_]
    given = pd.DataFrame(data.X).add_prefix("x").assign(one=1)
    offers = pd.get_dummies(data.instrument, drop_first=True, dtype=float).add_prefix("z")
    references = {"2sls": (given, taken, offers), "ols": (given.join(taken), None, None)}
    for name, columns in references.items():
        theirs = IV2SLS(data.y, *columns).fit(cov_type="robust", debiased=True)
        expected = np.column_stack([theirs.params[model.arms_], theirs.std_errors[model.arms_]])
        ours = model.compare().xs(name, level=1)[["value", "stderr"]]
        assert ours.to_numpy() == pytest.approx(expected, rel=1e-5)


def test_the_best_arm_net_of_its_cost_is_recommended():
    model, _, fresh = trial()
    aide, small = model.effect(fresh.X).T
    best = NAMES[np.argmax([0 * aide, small - 1.2, aide - 0.3], axis=0)]
    assert set(best) == set(NAMES)
    forms = {"small": 1.2, "aide": 0.3}, [0.3, 1.2], np.tile([0.3, 1.2], (len(best), 1))
    for cost in (*forms, {"usual": 1, "small": 2.2, "aide": 1.3}):
        assert (model.recommend(fresh.X, cost) == best).all()
    lower = model.for_arm("small").set_params(better="lower")
    assert ((lower.recommend(fresh.X) == "small") == (small < 0)).all()
    with pytest.raises(InputError, match="no entry for the arm 'aide'"):
        model.recommend(fresh.X, {"small": 1})


@pytest.mark.slow
def test_arms_are_saved_refitted_and_exported(tmp_path):
    model, data, _ = trial()
    model.save(tmp_path / "model")
    loaded = IVDL.load(tmp_path / "model")
    assert np.array_equal(loaded.effect_interval(data.X), model.effect_interval(data.X))
    assert (loaded.summary(), loaded.arms_) == (model.summary(), model.arms_)
    assert loaded.ate("small", "aide") == model.ate("small", "aide")
    linear = model.refit(final="linear")
    assert linear.coefficients("small")["x1"] == pytest.approx(0.7, abs=0.3)
    assert linear.ate("small", "aide").value == pytest.approx(model.ate("small", "aide").value)
    linear.export_onnx(tmp_path / "arms.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "arms.onnx")
    (served,) = session.run(None, {"features": linear.encode(data.X)})
    assert served == pytest.approx(linear.effect(data.X), abs=1e-5)


@pytest.mark.slow
def test_held_out_rows_rank_a_model_of_arms_above_no_effect():
    model, _, fresh = trial()
    roles = {"treatment": NAMES[fresh.treatment[:1500]], "instrument": fresh.instrument[:1500]}
    candidates = {"none": [0, 0], "fit": model}
    assert rank_models(candidates, fresh.X[:1500], fresh.y[:1500], **roles).index[0] == "fit"


def test_two_arms_take_a_binary_instrument_and_are_the_binary_study():
    data = arguments(draw("dose_binary_instrument", 0, 1000)[0]) | {"X": None, "strata": [0] * 1000}
    data["treatment"] = np.where(data["treatment"] > 12, "college", "none")
    arms, binary = fit(data, treatment_type="arms"), fit(data, treated_value="college")
    assert arms.arms_ == ["college"]
    assert arms.effect(None).shape == (1, 1)
    assert arms.ate().value == pytest.approx(binary.ate().value, rel=1e-4)


TRIAL = draw("three_arm_trial", 0, 300)[0]


@pytest.mark.parametrize(
    ("changes", "settings", "cause"),
    [
        ({"instrument": TRIAL.instrument == 1}, {}, "2 levels, fewer than the treatment's 3 arms"),
        ({"treatment": pd.Categorical(TRIAL.treatment, range(4))}, {}, "3, which no one takes"),
        ({"sample_weight": TRIAL.treatment != 2}, {}, "arm 2, which next to no one takes"),
        ({}, {"reference_arm": 9}, "9, an arm that no one takes"),
        ({"treatment": np.arange(300) % 30}, {}, "10 arms at most"),
        ({}, {"treated_value": 1}, "needs treatment_type 'binary'"),
        (
            {"treatment": NAMES[TRIAL.treatment]},
            {"treatment_type": "dose"},
            "treatment_type to arms",
        ),
        ({"treatment": np.full(300, 4.5)}, {"treatment_type": "dose"}, "constant"),
        ({}, {"nuisances": {"uptake": LogisticRegression()}}, "Use a regressor"),
    ],
)
def test_a_treatment_that_cannot_serve_is_refused_with_the_cause(changes, settings, cause):
    with pytest.raises(InputError, match=cause):
        fit_study(TRIAL, changes, **settings)
