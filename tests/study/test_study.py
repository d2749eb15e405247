"""The outcome, treatment, instrument, weights and clusters, in every form that users bring."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

from ivdl_torch import InputError
from ivdl_torch.design.reading import check_folds
from ivdl_torch.study.roles import gather_study
from ivdl_torch.study.schema import Schema, learn_schema, tally_study

ROWS = 200
RANDOM = np.random.default_rng(0)
X = RANDOM.uniform(-1, 1, (ROWS, 3))
Z = RANDOM.integers(0, 2, ROWS)
A = (RANDOM.random(ROWS) < 0.15 + 0.5 * Z).astype(int)
Y = A + X[:, 1] + RANDOM.normal(size=ROWS)
FRAME = pd.DataFrame(X, columns=["age", "income", "size"]).assign(wage=Y, took=A, offer=Z)
COVARIATES = FRAME[["age", "income", "size"]]


def gather(**changes):
    return gather_study(**{"X": X, "y": Y, "treatment": A, "instrument": Z} | changes)


def prepare(treated_value=None, folds=5, **changes):
    study = gather(**changes)
    check_folds(tally := tally_study(lambda: [study]), folds)
    schema = learn_schema(tally, treated_value)
    return schema, schema.encode(study)


def assert_same_rows(found, expected=None):
    expected = expected or prepare()[1]
    assert found.keys() == expected.keys()
    for key, values in expected.items():
        assert found[key].dtype == values.dtype
        np.testing.assert_allclose(found[key], values, atol=1e-5)


def with_cells(values, cell, count=1):
    changed = np.array(values, dtype=object)
    changed[:count] = cell
    return pd.Series(list(changed))


def test_the_encoding_matches_plain_numpy():
    weight = np.where(X[:, 0] > 0, 9.0, 1.0)
    schema, rows = prepare(sample_weight=weight)
    assert schema.counts == pd.crosstab(Z, A).to_numpy().tolist()
    np.testing.assert_allclose(rows["outcome"], (Y - Y.mean()) / Y.std(), atol=1e-6)
    np.testing.assert_allclose(rows["weight"], weight / weight.mean(), rtol=1e-6)
    np.testing.assert_array_equal(rows["treatment"], A == 1)
    np.testing.assert_array_equal(rows["instrument"], Z == 1)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        pd.DataFrame,
        lambda values: values.reshape(ROWS, -1),
        lambda values: values.astype(object),
        lambda values: values.astype(str),
        lambda values: values.astype(">f8"),
        lambda values: torch.tensor(values, dtype=torch.float64, requires_grad=True),
        lambda values: pd.DataFrame(values).convert_dtypes(),
        lambda values: pd.DataFrame(values).convert_dtypes(dtype_backend="pyarrow"),
        lambda values: pd.DataFrame(values, index=np.random.default_rng(1).permutation(ROWS)),
    ],
)
def test_every_container_gives_the_same_rows(convert):
    given = {"X": X, "y": Y, "treatment": A, "instrument": Z}
    assert_same_rows(prepare(**{key: convert(values) for key, values in given.items()})[1])


def test_shifts_and_units_are_removed_before_the_cast_to_float32():
    assert_same_rows(prepare(y=Y + 1e8, X=X * [1e6, 1, 1e-9] + [0, 1e8, 0])[1])
    assert prepare(y=Y * 1e4)[0].outcome_scale == pytest.approx(1e4 * Y.std())
    weight = np.where(X[:, 0] > 0, 9.0, 1.0)
    assert_same_rows(prepare(sample_weight=weight * 1e-60)[1], prepare(sample_weight=weight)[1])


@pytest.mark.parametrize("dtype", [None, "category"])
@pytest.mark.parametrize(
    "pair",
    [(1, 2), (-1, 1), (False, True), ("no", "yes"), ("FALSE", "TRUE"), ("9", "10"), (0.0, 0.5)],
)
def test_plain_labels_mean_what_zero_and_one_mean(pair, dtype):
    labelled = pd.Series(np.array(pair)[A], dtype=dtype)
    schema, rows = prepare(treatment=labelled, instrument=np.array(pair)[Z])
    assert_same_rows(rows)
    assert schema.treatment.decode(rows["treatment"]).tolist() == labelled.tolist()


def test_letter_case_and_spaces_do_not_make_new_labels():
    spellings = np.array([["No", "No", "NO", " no"], ["Yes", "Yes", "YES ", "yes"]])
    schema, rows = prepare(treatment=spellings[A, np.arange(ROWS) % 4])
    assert_same_rows(rows)
    assert (schema.treatment.untreated, schema.treatment.treated) == ("No", "Yes")


def test_the_alphabet_never_decides_who_is_treated():
    arm = np.where(A, "drug", "placebo")
    for treatment in (arm, pd.Categorical(arm, ordered=True)):
        with pytest.raises(InputError, match=r"'drug' and 'placebo'.*treated_value"):
            prepare(treatment=treatment)
    assert_same_rows(prepare(treatment=arm, treated_value="Drug")[1])
    with pytest.raises(InputError, match="treated_value is 'pill'"):
        prepare(treatment=arm, treated_value="pill")


def test_treated_value_overrides_the_plain_order():
    for treatment, value in ((A, 0), (np.where(A, "yes", "no"), False)):
        schema, rows = prepare(treatment=treatment, treated_value=value)
        np.testing.assert_array_equal(rows["treatment"], A == 0)
        assert schema.counts == pd.crosstab(Z, 1 - A).to_numpy().tolist()


def test_the_instrument_may_have_any_two_labels_unless_a_known_value_needs_their_order():
    letter = np.where(Z, "letter", "nothing")
    for labels in (letter, np.where(Z, "nothing", "letter")):
        schema, encoded = prepare(instrument=labels, treatment=Z * A)
        np.testing.assert_array_equal(encoded["instrument"], Z == 1)
        assert schema.instrument.treated == labels[Z == 1][0]
    assert prepare(instrument=letter, instrument_propensity=0.5)[0].known == ("propensity",)
    with pytest.raises(InputError, match="unclear which one"):
        prepare(instrument=letter, instrument_propensity=0.45)


def test_the_winning_label_is_found_within_strata():
    random = np.random.default_rng(0)
    site = random.integers(2, size=ROWS)
    won = random.random(ROWS) < np.array([0.85, 0.15])[site]
    took = random.random(ROWS) < 0.65 * site + 0.35 * won
    assert took[won].mean() < took[~won].mean()
    for pair in (["won", "lost"], ["drawn", "passed over"]):
        schema = prepare(instrument=np.where(won, *pair), treatment=took, strata=site)[0]
        assert schema.instrument.treated == pair[0]


@pytest.mark.parametrize("pair", [("won", "lost"), ("lottery", "waitlist")])
def test_the_winning_label_is_found_from_all_rows(monkeypatch, pair):
    monkeypatch.setattr("ivdl_torch.study.tally.SAMPLE_ROWS", 50)
    for start in range(0, 40, 8):
        won, took = np.arange(ROWS) % 2 == 0, np.arange(start, start + ROWS) % 16 < 8
        took[start : start + 8] = won[start : start + 8]
        assert (
            prepare(instrument=np.where(won, *pair), treatment=took)[0].instrument.treated
            == pair[0]
        )


def test_a_propensity_of_the_wrong_value_draws_a_warning():
    rare = (np.arange(ROWS) % 5 == 0).astype(int)
    assert prepare(instrument=rare, instrument_propensity=0.2)[0].warnings == []
    [warning] = prepare(instrument=rare, instrument_propensity=0.8)[0].warnings
    assert "20.0%" in warning
    assert "80.0%" in warning


def test_a_yes_no_outcome_is_binary():
    schema, rows = prepare(y=np.where(Y > 0, "Yes", "no"))
    assert_same_rows(rows, prepare(y=Y > 0)[1])
    assert schema.outcome_gap == 1
    assert prepare(y=np.r_[Y[:-1] > 0, 2])[0].outcome_gap is None


def test_known_values_follow_the_outcome_s_units():
    known = {"outcome_0": Y, "outcome_1": Y, "preliminary": 2.0, "compliance": 0.5}
    _, rows = prepare(nuisance_values=known)
    np.testing.assert_array_equal(rows["outcome_1"], rows["outcome"])
    np.testing.assert_allclose(rows["preliminary"], 2 / Y.std(), rtol=1e-6)
    np.testing.assert_array_equal(rows["raw_compliance"], 0.5)


def test_dropping_missing_rows_counts_them_and_keeps_the_rest_aligned():
    offer = np.where(Z, "yes", "no").astype(object)
    offer[[5, 6]] = [" ", None]
    study = gather(
        y=with_cells(Y, np.inf, 2),
        instrument=offer,
        instrument_propensity=np.linspace(0.4, 0.6, ROWS),
        drop_missing=True,
    )
    assert np.flatnonzero(~study.kept).tolist() == [0, 1, 5, 6]
    assert learn_schema(tally_study(lambda: [study])).n_dropped == 4
    np.testing.assert_array_equal(study.covariates, X[study.kept])
    np.testing.assert_array_equal(study.outcome, Y[study.kept])
    np.testing.assert_array_equal(
        study.known["propensity"], np.linspace(0.4, 0.6, ROWS)[study.kept]
    )


REFUSED = [
    ({"X": COVARIATES, "y": FRAME.wage.sample(frac=1, random_state=0)}, "index of the outcome"),
    ({"X": COVARIATES, "instrument_propensity": FRAME.age[::-1]}, "index of the covariates"),
    ({"y": Y[:-1]}, "199 rows for the outcome, 200 for the treatment"),
    ({"y": X}, r"outcome must be one column.*\(200, 3\)"),
    ({"X": np.zeros((ROWS, 2, 2))}, "X must be a vector or a table"),
    ({"X": [[1, 2], [3]] * 100}, "rows of different lengths"),
    ({"treatment": "took"}, "treatment must hold the values of every row"),
    ({"y": with_cells(Y, np.nan, 3).rename("wage")}, "outcome 'wage'.* 3 rows.*drop_missing"),
    ({"y": with_cells(Y, -np.inf)}, "outcome is missing or infinite in 1 row "),
    ({"y": np.ma.masked_greater(Y, 2)}, f"outcome is missing or infinite in {(Y > 2).sum()} rows"),
    ({"y": with_cells(Y, "refused")}, "outcome should hold numbers, but has 'refused'"),
    ({"y": pd.date_range("2020", periods=ROWS)}, "outcome should hold numbers"),
    ({"y": Y + 1j}, "outcome should hold numbers"),
    ({"y": np.full(ROWS, 0.1)}, "outcome is constant: it is 0.1"),
    ({"treatment": with_cells(A, pd.NA, 2).astype("Int8")}, "treatment is missing.* 2 rows"),
    ({"treatment": np.ones(ROWS)}, "treatment is constant"),
    ({"treatment": Y}, "treatment must have two values, but has 200"),
    ({"instrument": with_cells(Z, np.inf)}, "instrument is missing or infinite"),
    ({"instrument": with_cells(Z, 999, 7)}, r"instrument must have two.*999 \(7 rows\)"),
    ({"instrument": np.ones(ROWS, int)}, f"is constant.*instrument 1 and treatment 1: {A.sum()}"),
    ({"instrument": np.arange(ROWS) < 4}, "True in only 4 rows.*instrument True and treatment"),
    ({"sample_weight": with_cells(np.ones(ROWS), -1)}, "weight is negative in 1 row"),
    ({"sample_weight": np.zeros(ROWS)}, "weight adds up to 0"),
    ({"sample_weight": Z}, "is 0 in only 0 rows of positive weight"),
    ({"groups": np.arange(ROWS) % 4}, "too few clusters, 4, for 5 folds"),
    ({"groups": np.where(Z, -1, np.arange(ROWS))}, "instrument is 1 in too few clusters, 1,"),
    ({"groups": with_cells(np.arange(ROWS), None)}, "cluster is missing"),
    ({"X": X[:19], "y": Y[:19], "treatment": A[:19], "instrument": Z[:19]}, "have 19 rows"),
    ({"X": None, "y": [], "treatment": [], "instrument": []}, "have 0 rows"),
    ({"y": with_cells(Y, None, 190), "drop_missing": True}, "10 rows after 190"),
    ({"X": FRAME, "y": FRAME.wage}, "outcome 'wage' is also among the covariates"),
    ({"controls": FRAME[["took"]], "treatment": FRAME.took}, "'took' is also among the controls"),
    ({"X": np.c_[X, 3 * Y + 1]}, "outcome is also among the covariates: 'x3'"),
    ({"X": np.c_[X, 1 - Z]}, "instrument is also among the covariates: 'x3'"),
    ({"controls": {"arm": np.where(A, "drug", "none")}}, "treatment is also.*controls: 'arm'"),
    ({"X": FRAME[["age", "age"]]}, "Two covariates have the name 'age'"),
    ({"X": COVARIATES, "controls": {"age": Y**2}}, "both named 'age'"),
    ({"instrument_propensity": 50}, "between 0 and 1, not 50"),
    ({"instrument_propensity": X[:, 0]}, r"outside \[0, 1\]"),
    ({"nuisance_values": {"propensty": 0.5}}, "Did you mean 'propensity'"),
    ({"nuisance_values": {"uptake_1": 0.5}}, "both uptake_0 and uptake_1"),
]


@pytest.mark.parametrize(("changes", "message"), REFUSED, ids=[case[1] for case in REFUSED])
def test_unusable_input_is_refused_with_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        prepare(**changes)


def test_a_name_that_pandas_passed_on_from_a_covariate_is_refused_only_for_a_recoding():
    inherited = {"y": FRAME.age * 0 + Y, "instrument": FRAME.income * 0 + Z}
    schema, rows = prepare(X=COVARIATES, **inherited)
    assert_same_rows(rows)
    assert schema.names["outcome"] == "outcome"
    frame = COVARIATES.assign(arm=np.where(A, "drug", np.where(Z, "placebo", "none")))
    for recoding in (
        {"y": np.exp(-frame.age)},
        {"treatment": frame.age > 0},
        {"treatment": frame.arm == "drug"},
    ):
        with pytest.raises(InputError, match="is also among the covariates"):
            gather(X=frame, **recoding)


def test_new_rows_with_an_unknown_label_are_refused():
    with pytest.raises(InputError, match="has 2, but the model knows only 0 and 1"):
        prepare()[0].encode(gather(treatment=A + 1))


def test_a_control_that_repeats_a_covariate_enters_once():
    schema, rows = prepare(X=FRAME[["age", "income"]], controls=FRAME[["income", "size"]])
    assert schema.controls.columns == ["size"]
    assert_same_rows(rows)


def test_a_cluster_has_one_code_whatever_the_type_of_its_piece():
    def codes(groups):
        return prepare(groups=groups)[1]["cluster"]

    numbers = np.arange(ROWS) % 50 - 10
    np.testing.assert_array_equal(codes(numbers), codes(numbers.astype(float)))
    np.testing.assert_array_equal(codes(numbers), codes(pd.array(numbers, "Int16")))
    text = pd.Series(numbers).astype(str)
    np.testing.assert_array_equal(codes(text)[::-1], codes(text[::-1].astype("category")))
    for groups in (numbers, numbers / 7, numbers + 2**60, text):
        np.testing.assert_array_equal(pd.factorize(codes(groups))[0], pd.factorize(numbers)[0])


def test_sorted_pieces_give_the_schema_of_the_whole():
    frame = FRAME.assign(
        wage=Y + 1e8,
        town=np.where(Z, np.where(Y > 1, "Bern", "Chur"), None),
        size=FRAME["size"].where(Z == 1),
        school=np.arange(ROWS) % 30,
    )

    def study(rows):
        roles = {"treatment": rows.took, "instrument": rows.offer, "groups": rows.school}
        return gather_study(rows[["age", "size", "town"]], rows.wage, **roles)

    # Present only where the instrument is 1, these two would give it away.
    with pytest.raises(InputError, match="instrument 'offer' is also among"):
        learn_schema(tally_study(lambda: [study(frame)]))
    frame.loc[:20, ["town", "size"]] = ["Bern", 0.0]
    ordered = frame.sort_values(["offer", "age"]).iloc[::-1]
    ordered = ordered.sort_values("size", na_position="first", kind="stable")
    pieces = [study(ordered[start : start + 30]) for start in range(0, ROWS + 30, 30)]
    whole, streamed = (
        learn_schema(tally_study(lambda: [study(frame)])),
        learn_schema(tally_study(lambda: pieces)),
    )
    moments = {"outcome_center": pytest.approx(Y.mean() + 1e8, abs=1e-6)}
    moments["outcome_scale"] = pytest.approx(Y.std())
    assert streamed.to_dict() == whole.to_dict() | moments
    assert streamed.n_clusters == 30


def test_a_schema_survives_json():
    table = COVARIATES.assign(
        town=np.where(Y > 0, "Zürich", None), day=pd.date_range("2020", periods=ROWS), empty=None
    )
    changes = {"X": table, "treatment": A == 1, "instrument": np.where(Z, "a", "b")}
    schema, rows = prepare(**changes)
    loaded = Schema.from_dict(json.loads(json.dumps(schema.to_dict(), allow_nan=False)))
    assert loaded == schema
    assert_same_rows(loaded.encode(gather(**changes)), rows)
