"""Covariates of every type, in training and at prediction."""

import datetime
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import torch

from ivdl_torch import InputError, IVDLWarning
from ivdl_torch.study.roles import gather_study
from ivdl_torch.study.schema import learn_schema, tally_study

pytestmark = pytest.mark.filterwarnings("error")

ROWS = 300
RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "age": RANDOM.integers(20, 60, ROWS),
        "income": RANDOM.lognormal(10, 1, ROWS),
        "town": RANDOM.choice(["Bern", "Chur", "NA"], ROWS),
    }
)
NUMBERS = FRAME[["age", "income"]]
DATES = pd.Timestamp("2020-01-01") + pd.to_timedelta(FRAME.age, "D")


def as_study(X, seed=1):
    random, n_rows = np.random.default_rng(seed), ROWS if X is None else np.shape(X)[0]
    treatment, instrument = random.integers(0, 2, (2, n_rows))
    return gather_study(X, random.normal(size=n_rows), treatment=treatment, instrument=instrument)


def learn(X):
    return learn_schema(tally_study(lambda: [as_study(X)]))


def features(X):
    return learn(X).covariates.transform(X)


def test_numbers_are_scaled_robustly_and_text_is_one_hot():
    encoder = learn(FRAME).covariates
    assert encoder.feature_names == ["age", "income", "town=Bern", "town=Chur", "town=NA"]
    assert encoder.sources == ["age", "income", "town", "town", "town"]
    lower, median, upper = FRAME.income.quantile([0.25, 0.5, 0.75])
    assert encoder.center[1] == pytest.approx(median, rel=0.03)
    assert encoder.scale[1] == pytest.approx((upper - lower) / 1.349, rel=0.03)
    raw = pd.get_dummies(FRAME).to_numpy(dtype=float)
    np.testing.assert_allclose(
        encoder.transform(FRAME), (raw - encoder.center) / encoder.scale, rtol=1e-6
    )


def test_the_sample_behind_the_scaling_is_fair_to_every_piece_of_a_sorted_file():
    values = np.sort(np.random.default_rng(2).normal(5, 2, 100_000))
    pieces = np.split(values, [60_000, 61_000, 80_000])
    encoder = learn_schema(tally_study(lambda: map(as_study, pieces))).covariates
    np.testing.assert_allclose([encoder.center[0], encoder.scale[0]], [5, 2], atol=0.1)
    expected = (values - encoder.center) / encoder.scale
    np.testing.assert_allclose(encoder.transform(values)[:, 0], expected, rtol=1e-6)


def test_a_column_that_is_mostly_zero_gets_the_scale_of_its_other_values():
    bonus = np.where(np.arange(ROWS) < 10, 5000.0, 0)
    np.testing.assert_array_equal(features(bonus)[:, 0], bonus > 0)


@pytest.mark.parametrize(
    "column",
    [
        FRAME.age.astype("Int64"),
        FRAME.age.astype("uint8"),
        FRAME.age.astype("float16"),
        FRAME.age.astype("double[pyarrow]"),
        FRAME.age.astype("Sparse[int]"),
        FRAME.age.map(Decimal),
        FRAME.age.map(" {} ".format),
        DATES,
        DATES.dt.date,
        DATES.dt.strftime("%Y-%m-%d"),
        DATES.dt.to_period("D"),
        DATES.astype("timestamp[s][pyarrow]"),
        DATES.dt.tz_localize("Asia/Tokyo"),
        DATES - DATES.min(),
    ],
    ids=lambda column: str(column.dtype),
)
def test_every_type_of_number_and_date_gives_the_same_feature(column):
    np.testing.assert_allclose(features(column), features(FRAME.age), atol=1e-6)
    gaps = np.arange(ROWS) % 10 == 0
    np.testing.assert_allclose(
        features(column.mask(gaps)), features(FRAME.age.mask(gaps)), atol=1e-6
    )


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame.to_numpy,
        lambda frame: pd.DataFrame(frame.to_numpy()),
        lambda frame: torch.tensor(frame.to_numpy()),
        lambda frame: scipy.sparse.csr_array(frame.to_numpy()),
        lambda frame: frame.to_records(index=False),
        lambda frame: frame.to_dict("records"),
        lambda frame: frame.rename(columns={"age": " AGE"}),
        lambda frame: frame.iloc[:, ::-1].assign(extra="ignored"),
        lambda frame: pa.Table.from_pandas(frame.iloc[:, ::-1]),
    ],
)
def test_prediction_matches_columns_by_name_or_else_by_position(convert):
    found = learn(NUMBERS).covariates.transform(convert(NUMBERS))
    np.testing.assert_array_equal(found, features(NUMBERS))


def test_a_model_trained_on_an_array_takes_frames():
    encoder = learn(NUMBERS.to_numpy()).covariates
    numbered = pd.DataFrame(NUMBERS.to_numpy())
    for frame in (NUMBERS, numbered[[1, 0]], numbered.add_prefix("x")[["x1", "x0"]]):
        np.testing.assert_array_equal(encoder.transform(frame), features(NUMBERS))


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (FRAME.rename(columns={"income": "incom"}), "covariate 'income'. Did you mean 'incom'"),
        (FRAME.set_axis(["a", "b", "c"], axis=1), "covariates 'age', 'income', 'town'"),
        (FRAME[["age", "age", "income", "town"]], "more than one column named 'age'"),
        (NUMBERS.to_numpy(), r"trained on 3 covariates.*\(300, 2\)"),
        (None, "needs its covariates: age, income, town"),
        (FRAME.assign(age="old"), "'age' should hold numbers, but has 'old'"),
        (FRAME.assign(age=DATES), "'age' should hold numbers"),
        (FRAME.assign(income=np.inf), "'income' is infinite in 300 rows"),
    ],
)
def test_prediction_refuses_columns_that_are_not_those_of_training(X, message):
    with pytest.raises(InputError, match=message):
        learn(FRAME).covariates.transform(X)


def test_a_number_does_not_pass_for_a_date():
    encoder = learn(DATES).covariates
    days = [datetime.date(2020, 2, 1), "2020-02-01", pd.Timestamp("2020-02-01")]
    assert len(np.unique(encoder.transform(pd.Series(days, name="age")))) == 1
    with pytest.raises(InputError, match="should hold dates"):
        encoder.transform([2020])


def test_missing_covariates_are_accepted_in_training_and_at_prediction():
    gaps = FRAME.assign(age=FRAME.age.mask(FRAME.index < 9), town=FRAME.town.replace("Bern", ""))
    found = pd.DataFrame(features(gaps), columns=learn(gaps).covariates.feature_names)
    np.testing.assert_array_equal(found["age is missing"], FRAME.index < 9)
    np.testing.assert_array_equal(found["town is missing"], FRAME.town == "Bern")
    np.testing.assert_array_equal(found["age"][:9], 0)
    nothing = pd.DataFrame({"age": [pd.NA], "income": [None], "town": [np.nan]})
    np.testing.assert_array_equal(learn(FRAME).covariates.transform(nothing), np.zeros((1, 5)))


@pytest.mark.parametrize("cell", ["refused", "1,200", "$5", "12%"])
def test_a_stray_word_among_numbers_is_an_error_and_never_a_category(cell):
    column = FRAME.income.astype(object).mask(FRAME.index == 7, cell)
    for given in (column, column.astype(str)):
        with pytest.raises(InputError, match=r"'income' should hold numbers.*position 7.*categor"):
            learn(given)


def test_formatted_numbers_do_not_become_a_category():
    with pytest.raises(InputError, match="read_table"):
        learn(FRAME.income.map("${:,.0f}".format))


def test_usual_words_for_missing_are_gaps_among_numbers():
    column = FRAME.age.astype(str).mask(FRAME.index < 4, "NA").mask(FRAME.index == 4, ".")
    np.testing.assert_array_equal(features(column), features(FRAME.age.mask(FRAME.index < 5)))


def test_declared_categories_and_codes_with_leading_zeros_stay_categories():
    codes = FRAME.town.map({"Bern": 1, "Chur": 2, "NA": 30})
    for column in (codes.astype("category"), codes.map("{:02}".format)):
        np.testing.assert_array_equal(features(column), features(FRAME.town))
    encoder = learn(codes.astype("category")).covariates
    for column in (codes, codes.astype(float), codes.astype(str)):
        np.testing.assert_array_equal(encoder.transform(column), features(FRAME.town))


def test_levels_match_by_value_in_any_letter_case_and_order():
    encoder = learn(FRAME.town.astype("category")).covariates
    mixed = FRAME.town.mask(FRAME.index % 3 == 0, FRAME.town.str.lower() + " ")
    reordered = FRAME.town.astype(pd.CategoricalDtype(["NA", "unused", "Chur", "Bern"]))
    for found in (features(mixed), encoder.transform(mixed), encoder.transform(reordered)):
        np.testing.assert_array_equal(found, pd.get_dummies(FRAME.town))


def test_an_unseen_level_warns_but_a_rare_one_does_not():
    encoder = learn(FRAME.town.mask(FRAME.index < 2, "Sion")).covariates
    rare = encoder.transform(["Sion"])
    assert encoder.feature_names[rare.argmax()] == "town is rare"
    with pytest.warns(IVDLWarning, match="'town' has levels.*'Thun', in 2 rows"):
        np.testing.assert_array_equal(encoder.transform(["Thun", "Thun", "Bern"])[:1], rare)


def test_a_value_far_outside_the_training_range_warns_and_stays_finite():
    with pytest.warns(IVDLWarning, match=r"'age' is far outside.*\(20 to 59\) in 1 row"):
        found = learn(FRAME.age).covariates.transform([65, 1e300])
    assert np.isfinite(found).all()


def test_a_row_identifier_warns_and_is_neither_encoded_nor_saved():
    people = pd.DataFrame({"person": [f"P-{row}" for row in range(50_000)]})
    schema = learn(people)
    assert "'person' looks like a row identifier" in schema.warnings[0]
    assert schema.covariates.width == 0
    assert "P-" not in json.dumps(schema.to_dict())
    [warning] = learn(FRAME.assign(row=np.arange(ROWS) + 1000)).warnings
    assert "'row' looks like a row identifier" in warning
    assert learn(FRAME.assign(income=(FRAME.income * 100).round())).warnings == []


def test_a_level_with_a_stray_full_stop_warns():
    [warning] = learn(FRAME.assign(town=["bern.", *FRAME.town[1:]])).warnings
    assert "has both 'Bern' and 'bern.'" in warning
    assert learn(FRAME.assign(town=["A", "A+", "B."] * (ROWS // 3))).warnings == []


def test_a_date_that_stands_for_never_warns():
    ends = DATES.astype("datetime64[s]").mask(FRAME.age > 50, pd.Timestamp("9999-12-31"))
    [warning] = learn(NUMBERS.assign(end=ends)).warnings
    assert "'end' has dates in the year 9999" in warning


def test_many_levels_are_pooled_to_a_bounded_width():
    shops = pd.Series(np.random.default_rng(3).integers(0, 400, 8000), name="shop")
    schema = learn(shops.astype("category"))
    found = schema.covariates.transform(shops)
    assert found.shape == (8000, 101)
    np.testing.assert_array_equal(found.sum(axis=1), 1)
    assert found[:, :100].sum() == shops.value_counts().head(100).sum()
    assert schema.warnings == []
    [note] = schema.covariates.pooling_notes()
    assert f"{found[:, 100].mean():.0%} of its rows are pooled" in note


def test_tables_past_the_limits_are_refused():
    with pytest.raises(InputError, match="2,001 covariates and controls; the limit is 2,000"):
        learn(np.zeros((30, 2001)))
    levels = pd.Categorical(np.arange(500) % 100)
    with pytest.raises(InputError, match=r"5,100 features.*the limit is 5,000"):
        learn(pd.DataFrame(dict.fromkeys(range(51), levels)))
    with pytest.raises(InputError, match="'cell' holds lists"):
        learn(pd.Series([[1, 2]] * ROWS, name="cell"))


def test_a_cell_past_the_limit_is_refused():
    with pytest.raises(InputError, match="'note' has a cell of 100,001 characters"):
        learn(pd.DataFrame({"note": ["short"] * 99 + ["x" * 100_001]}))


def test_extremes_and_gaps_are_found_in_any_block_of_rows():
    X = np.random.default_rng(0).uniform(size=(20_000, 2))
    X[:10_000, 0], X[-1] = np.nan, (-5, 7)
    encoder = learn(X).covariates
    first, second = encoder.parts
    assert (first.low, first.has_missing, second.high, second.has_missing) == (-5, True, 7, False)
    X[9000, 1] = np.inf
    for use in (learn, encoder.transform):
        with pytest.raises(InputError, match="'x1' is infinite in 1 row"):
            use(X)


def test_no_rows_no_columns_and_constant_columns_give_empty_features():
    encoder = learn(FRAME).covariates
    assert encoder.transform(FRAME[:0]).shape == encoder.transform([]).shape == (0, 5)
    assert learn(None).covariates.transform(None).shape == (1, 0)
    assert learn(None).covariates.transform(FRAME).shape == (ROWS, 0)
    assert features(np.full(ROWS, 7.0)).shape == (ROWS, 0)
