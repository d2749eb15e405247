"""What must hold of every fit, on studies that Hypothesis draws."""

import json
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from ivdl_torch import IVDL, InputError

pytestmark = pytest.mark.filterwarnings("ignore::ivdl_torch.IVDLWarning")

ROWS = 300
SEEDS = st.integers(0, 2)
METHODS = st.sampled_from(["rdl2", "rdl1", "dl"])


def examples(count):
    """Shrinking is off, since it would take hundreds of fits."""
    return settings(
        max_examples=count,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
    )


def draw_study(seed):
    random = np.random.default_rng(seed)
    X = pd.DataFrame({"x": random.normal(size=ROWS), "site": random.choice(["a", "b"], ROWS)})
    hidden, z = random.random(ROWS), random.random(ROWS) < 0.4
    a = hidden < 0.15 + 0.6 * z
    return X, (1 + X.x) * a - 3 * hidden + random.normal(size=ROWS), a, z


def fit(X, y, a, z, **keywords):
    model = IVDL(random_state=0, network={"steps": 20}, **keywords)
    return model.fit(X, y, treatment=a, instrument=z)


def results(model, X):
    """Everything that has the effect's sign and units, and everything that is a spread."""
    lower, upper = model.effect_interval(X)
    values = [*model.effect(X), model.ate().value, model.late().value]
    return np.array(values), np.array([*(upper - lower), model.ate().stderr, model.late().stderr])


@cache
def plain_results(seed, method):
    study = draw_study(seed)
    return results(fit(*study, method=method), study[0])


def assert_scaled(model, seed, method, factor):
    values, spreads = results(model, draw_study(seed)[0])
    plain_values, plain_spreads = plain_results(seed, method)
    np.testing.assert_allclose(values / factor, plain_values, atol=1e-3)
    np.testing.assert_allclose(spreads / abs(factor), plain_spreads, atol=1e-3)


@pytest.mark.slow
@examples(8)
@given(SEEDS, METHODS, st.floats(-1e8, 1e8), st.floats(-8, 8))
def test_effects_follow_the_outcome_s_units_and_ignore_its_origin(seed, method, shift, power):
    X, y, a, z = draw_study(seed)
    assert_scaled(fit(X, (y + shift) * 10**power, a, z, method=method), seed, method, 10**power)


@examples(8)
@given(SEEDS, METHODS, st.sampled_from([(1, 0), (2, 1), (-1, 1), ("yes", "no"), ("far", "near")]))
@pytest.mark.slow
def test_the_instrument_s_labels_change_nothing(seed, method, labels):
    X, y, a, z = draw_study(seed)
    assert_scaled(fit(X, y, a, np.where(z, labels[1], labels[0]), method=method), seed, method, 1)


@examples(8)
@given(SEEDS, METHODS, st.booleans())
@pytest.mark.slow
def test_swapping_the_treatment_s_labels_flips_the_sign(seed, method, by_name):
    X, y, a, z = draw_study(seed)
    swapped = {"a": a, "treated_value": False} if by_name else {"a": ~a}
    assert_scaled(fit(X, y, z=z, method=method, **swapped), seed, method, -1)


@pytest.mark.slow
@examples(8)
@given(
    SEEDS,
    st.sampled_from(["auto", "mlp", "linear", "lasso", "kernel_ridge", "local_linear"]),
    st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=8),
)
def test_saving_and_loading_changes_nothing(seed, final, word):
    X, y, a, z = draw_study(seed)
    X = X.replace({"a": f"a{word}"}).rename(columns={"x": f"x{word}"})
    model = fit(
        X, y, np.where(a, f"drug{word}", "none"), z, final=final, treated_value=f"drug{word}"
    )
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder) / "model")
        loaded = IVDL.load(Path(folder) / "model")
    np.testing.assert_array_equal(results(loaded, X), results(model, X))
    np.testing.assert_array_equal(loaded.recommend(X), model.recommend(X))
    assert str(loaded.summary()) == str(model.summary())


CELLS = [
    st.floats(),
    st.floats(-10, 10),
    st.integers(-(2**70), 2**70),
    st.booleans(),
    st.text(max_size=3),
    st.datetimes(),
    st.none() | st.floats(-10, 10) | st.text("01.,e-NA", max_size=3),
]
ANY_VALUES = st.sampled_from(CELLS).flatmap(lambda cell: st.lists(cell, min_size=1, max_size=6))
AMOUNTS = st.lists(st.floats(-1e12, 1e12), min_size=2, max_size=30, unique=True)
TWO_VALUES = st.sampled_from([[0, 1], [0, 0, 0, 1], [1, 2, 2], ["no", "yes"]])


@st.composite
def small_tables(draw):
    """Columns that each repeat a few values. One role at most is wild, so that many tables fit."""
    rows, random = draw(st.integers(20, 60)), np.random.default_rng(draw(st.integers(0, 999)))

    def column(values):
        return pd.Series([values[place] for place in random.integers(len(values), size=rows)])

    roles = {"y": AMOUNTS, "a": TWO_VALUES, "z": TWO_VALUES}
    if wild := draw(st.sampled_from([None] * 6 + list(roles))):
        roles[wild] = ANY_VALUES
    covariates = draw(st.lists(ANY_VALUES, max_size=3))
    X = pd.DataFrame({f"c{place}": column(values) for place, values in enumerate(covariates)})
    return {"X": X.reindex(range(rows))} | {role: column(draw(roles[role])) for role in roles}


@pytest.mark.slow
@examples(40)
@given(small_tables(), METHODS)
def test_any_small_table_fits_or_is_refused(table, method):
    try:
        model = fit(**table, method=method)
    except InputError as error:
        assert "diverged" not in str(error)  # The data are at fault, or nothing is.
        return
    assert np.isfinite(model.effect(table["X"])).all()
    assert not np.isnan(model.effect_interval(table["X"])).any()
    json.dumps(model.summary().to_dict(), allow_nan=False)
