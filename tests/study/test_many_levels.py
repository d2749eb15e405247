"""Categories with more levels than features."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ivdl_torch import IVDLWarning
from ivdl_torch.study import column_tally
from ivdl_torch.study import features as columns
from ivdl_torch.study.encoding import Encoder

pytestmark = pytest.mark.filterwarnings("error")


def shops(counts):
    """Level ``n`` is in ``counts[n]`` rows, and the alphabet orders the levels as ``n`` does."""
    names = np.array([f"shop {number:06}" for number in range(len(counts))], dtype=object)
    return pd.Series(np.random.default_rng(0).permutation(names.repeat(counts)), name="shop")


def learn(series, n_pieces=1):
    tally, notes = column_tally.ColumnTally("shop", "covariate"), []
    for rows in np.array_split(np.arange(len(series)), n_pieces):
        tally.add(series.iloc[rows])
    return Encoder((tally.column(series[:100], notes),)), notes


@pytest.mark.slow
def test_each_of_100_000_levels_gets_its_own_number_in_any_order_of_pieces():
    series = shops([10] * 100_000)
    encoder, notes = learn(series)
    assert notes == []
    assert encoder.categories == [(0, 100, 99_901)]
    assert learn(series, 7) == learn(series.sort_values(ascending=False), 30) == (encoder, [])
    loaded = Encoder.from_dict(json.loads(json.dumps(encoder.to_dict())))
    assert loaded == encoder
    found = loaded.transform(np.sort(series.unique()), numbered_levels=True)
    np.testing.assert_array_equal(found[:100], np.eye(100, 101))
    np.testing.assert_array_equal(found[100:, 100], 2 + np.arange(99_900))
    with pytest.warns(IVDLWarning, match="never saw, such as 'new', in 1 row"):
        found = loaded.transform(["new", " SHOP 099999", None], numbered_levels=True)
    assert found[:, 100].tolist() == [1, 99_901, 0]


def test_clamping_the_numbers_gives_the_default_features():
    series = shops([20] * 3 + [3] * 50).mask(lambda series: series.index < 5)
    encoder, _ = learn(series)
    rows = [*series, "new"]
    numbered = encoder.transform(rows, warn=False, numbered_levels=True)
    assert numbered.max(axis=0).tolist() == [1, 1, 1, 51, 1]
    np.testing.assert_array_equal(numbered.clip(max=1), encoder.transform(rows, warn=False))


def test_categories_locate_the_features_of_each_category_column():
    age = columns.NumberColumn("age", "number", True, 0, 1, 0, 1)
    town = columns.CategoryColumn("town", "category", True, ["Bern", "Chur"], [], 0, True)
    person = columns.CategoryColumn("person", "category", False, [], None)
    [shop] = learn(shops([9] * 3 + [2] * 10))[0].parts
    [few] = learn(shops([9] * 11 + [2]))[0].parts
    encoder = Encoder((age, town, person, shop, few))
    assert encoder.categories == [(2, 2, 0), (5, 3, 11)]
    assert encoder.feature_names[5 + 3] == "shop is rare"


@pytest.mark.parametrize("rare", [["b", "c"], None])
def test_a_format_1_column_pools_its_rare_levels_whatever_the_flag(rare):
    part = {"name": "shop", "kind": "category", "has_missing": True, "levels": ["a"], "rare": rare}
    encoder = Encoder.from_dict({"parts": [part], "role": "covariate", "numbered": False})
    found = encoder.transform(["a", "b", "c", None], numbered_levels=True)
    np.testing.assert_array_equal(found, np.eye(3)[[0, 1, 1, 2]])
    assert encoder.categories == []


def test_levels_of_two_to_four_rows_are_numbered_though_none_is_common():
    encoder, notes = learn(shops([2, 3, 4] * 1000))
    assert (notes, encoder.feature_names) == ([], ["shop is rare"])
    assert encoder.categories == [(0, 0, 3001)]
    assert encoder.transform(["shop 000007"], numbered_levels=True).tolist() == [[9]]
    assert "100% of its rows are pooled into one level. " in encoder.pooling_notes()[0]


def test_500_sites_warn_only_a_learner_that_pools_them():
    encoder, notes = learn(shops([200] * 500))
    assert notes == []
    [note] = encoder.pooling_notes()
    assert "80% of its rows are pooled into one level, beside the 100 commonest" in note


@pytest.mark.parametrize(
    ("series", "message", "width"),
    [
        (shops([1, 2] * 100), "looks like a row identifier", 0),
        (shops([100] + [1] * 100), "50% of its rows are alone in their level", 2),
        (
            pd.Series(pd.date_range("2020", periods=400).strftime("%d/%m/%Y").repeat(9)),
            "dates",
            101,
        ),
    ],
)
def test_identifiers_and_dates_as_text_still_warn(series, message, width):
    encoder, [note] = learn(series)
    assert message in note
    assert encoder.width == width


def test_past_the_cap_the_commonest_levels_are_kept_in_bounded_memory(monkeypatch):
    for module in (columns, column_tally):
        monkeypatch.setattr(module, "MOST_NUMBERED", 150)
    monkeypatch.setattr(column_tally, "MOST_COUNTED", 300)
    series = shops([60] * 150 + [1] * 2000)
    tally = column_tally.ColumnTally("shop", "covariate")
    for start in range(0, len(series), 1000):
        tally.add(series[start : start + 1000])
        assert len(tally.counts) <= 300
    encoder, [note] = learn(series, 11)
    assert "more than 150 levels" in note
    assert "in about 2,0" in note  # Pruning loses a few rows of the levels that are kept.
    with pytest.warns(IVDLWarning, match="never saw or did not keep"):
        found = encoder.transform(["shop 000149", "shop 000150"], numbered_levels=True)
    assert found[:, 100].tolist() == [51, 1]


def test_the_levels_are_looked_through_once_however_many_frames_are_encoded():
    class Watched(list):
        passes = 0

        def __iter__(self):
            self.passes += 1
            return super().__iter__()

    [part] = learn(shops([3] * 50))[0].parts
    rare = Watched(part.rare)
    encoder = Encoder((replace(part, rare=rare),))
    for numbered in (False, True, True):
        encoder.transform(["shop 000001"], numbered_levels=numbered)
    assert rare.passes == 1
