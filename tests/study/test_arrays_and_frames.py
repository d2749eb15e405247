"""Arrays and frames that gave wrong numbers in other IV software, through a whole fit."""

import numpy as np
import pandas as pd
import pytest

from ivdl_torch import IVDL, InputError, IVDLWarning

ROWS = 2000
RANDOM = np.random.default_rng(0)
X = pd.DataFrame(RANDOM.uniform(-1, 1, (ROWS, 4)), columns=["x0", "x1", "x2", "x3"])
HIDDEN = RANDOM.random(ROWS)
Z = pd.Series(RANDOM.integers(0, 2, ROWS), name="offer")
A = (0.15 + 0.5 * Z > HIDDEN).astype(int).rename("took")
Y = ((1 + X.x0) * A + X.x1 + 3 * (0.5 - HIDDEN) + RANDOM.normal(size=ROWS)).rename("wage")


def fit(X=X, y=Y, treatment=A, instrument=Z, **settings):
    model = IVDL(random_state=0, network={"steps": 40}, **settings)
    return model.fit(X, y, treatment=treatment, instrument=instrument)


def with_cells(series, cell, count):
    return series.mask(series.index < count, cell)


@pytest.fixture(scope="module")
def model():
    return fit()


def test_the_plain_fit_finds_the_effect(model):
    assert abs(model.ate().value - 1) < 3 * model.ate().stderr < 0.5
    assert np.mean((model.effect(X) - 1 - X.x0) ** 2) < np.var(X.x0) / 2


def test_offsets_and_units_do_not_cost_precision(model):
    stretched = X.assign(x0=X.x0 * 1e6)
    found = fit(stretched, Y + 1e8).effect(stretched)
    np.testing.assert_allclose(found, model.effect(X), atol=1e-3)
    np.testing.assert_allclose(fit(y=Y * 1e4).effect(X) / 1e4, model.effect(X), atol=1e-3)


@pytest.mark.parametrize("pair", [(1, 2), (-1, 1), (False, True), ("no", "yes"), ("FALSE", "TRUE")])
def test_plain_labels_give_the_effects_of_zero_and_one(model, pair):
    labels = dict(enumerate(pair))
    relabelled = fit(treatment=A.map(labels), instrument=Z.map(labels))
    np.testing.assert_array_equal(relabelled.effect(X), model.effect(X))
    assert list(relabelled.recommend(X, cost=1)) == [labels[a] for a in model.recommend(X, cost=1)]


def test_the_user_says_whether_drug_or_placebo_is_treated(model):
    arm = A.map({0: "placebo", 1: "drug"})
    with pytest.raises(InputError, match=r"'drug' and 'placebo'\. Which one means treated"):
        fit(treatment=arm)
    found = fit(treatment=arm, treated_value="drug").effect(X)
    np.testing.assert_array_equal(found, model.effect(X))


def test_a_shuffled_index_must_be_shared(model):
    with pytest.raises(InputError, match="index of the outcome differs"):
        fit(y=Y.sample(frac=1, random_state=0))
    index = np.random.default_rng(1).permutation(ROWS)
    shared = fit(*(data.set_axis(index) for data in (X, Y, A, Z)))
    np.testing.assert_array_equal(shared.effect(X), model.effect(X))


def test_prediction_finds_its_columns_by_name(model):
    np.testing.assert_array_equal(model.effect(X.assign(note="a").iloc[:, ::-1]), model.effect(X))
    with pytest.raises(InputError, match="lack the covariate 'x2'"):
        model.effect(X.drop(columns="x2"))


def test_columns_of_one_are_vectors(model):
    upright = fit(X.to_numpy(), *(series.to_numpy()[:, None] for series in (Y, A, Z)))
    np.testing.assert_array_equal(upright.effect(X.to_numpy()), model.effect(X))


def test_a_covariate_may_be_missing_in_training_or_only_later(model):
    gaps = X.assign(x2=with_cells(X.x2, np.nan, 200))
    for fitted in (model, fit(gaps)):
        assert np.mean((fitted.effect(gaps) - 1 - X.x0) ** 2) < np.var(X.x0) / 2


@pytest.mark.parametrize("cell", [np.nan, np.inf])
@pytest.mark.parametrize(("argument", "series"), [("y", Y), ("treatment", A), ("instrument", Z)])
def test_a_gap_in_a_main_role_is_refused_with_its_column_and_count(argument, series, cell):
    with pytest.raises(InputError, match=f"'{series.name}' is missing or infinite in 7 rows"):
        fit(**{argument: with_cells(series, cell, 7)})


def test_dropping_rows_with_gaps_is_a_fit_on_the_others():
    dropped = fit(y=with_cells(Y, np.nan, 7), treatment=with_cells(A, np.inf, 9), drop_missing=True)
    np.testing.assert_array_equal(dropped.effect(X), fit(X[9:], Y[9:], A[9:], Z[9:]).effect(X))
    content = dropped.summary().to_dict()
    assert (content["n_rows"], content["n_dropped"]) == (ROWS - 9, 9)


def test_text_is_encoded_and_saved_and_an_identifier_is_not(tmp_path):
    frame = pd.DataFrame(
        {
            "side": np.where(X.x0 > 0, "right", "left"),
            "band": pd.qcut(X.x1, 3, labels=["low", "middle", "high"]),
            "person": [f"person {row}" for row in range(ROWS)],
        }
    )
    with pytest.warns(IVDLWarning, match="'person' looks like a row identifier"):
        model = fit(frame)
    effect = model.effect(frame)
    assert model.schema_.covariates.width == 5
    assert effect[X.x0 > 0].mean() > effect[X.x0 < 0].mean() + 0.3
    model.save(tmp_path / "model")
    loaded = IVDL.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.effect(frame.astype(object)), effect)
    with pytest.warns(IVDLWarning, match="'side' has levels that training never saw"):
        assert np.isfinite(loaded.effect(frame.assign(side="middle"))).all()


REFUSED = {
    r"instrument 'offer' must have two values.* 999 \(30 rows\)": {
        "instrument": with_cells(Z, 999, 30)
    },
    "outcome 'wage' is also among the covariates": {"X": X.assign(wage=Y)},
    "treatment 'took' is also among the covariates": {"X": np.column_stack([X, A])},
    "instrument 'offer' is also among the covariates": {"X": X.assign(refused=1 - Z)},
    "The data have 19 rows": {"X": X[:19], "y": Y[:19], "treatment": A[:19], "instrument": Z[:19]},
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_study_that_cannot_be_fitted_is_refused_with_the_cause(cause):
    with pytest.raises(InputError, match=cause):
        fit(**REFUSED[cause])


def test_a_value_far_outside_the_training_range_is_bounded_and_warned_of(model):
    with pytest.warns(IVDLWarning, match="'x0' is far outside its training range"):
        far = model.effect(X[:2].assign(x0=[1e9, -1e300]))
    assert np.abs(far).max() < 3 * np.abs(model.effect(X)).max()


def test_no_rows_give_empty_arrays(model):
    for nothing in (X[:0], np.empty((0, 4))):
        answers = model.effect(nothing), model.recommend(nothing), *model.effect_interval(nothing)
        assert [answer.shape for answer in answers] == [(0,)] * 4
