"""Instruments and columns that would give a plausible wrong number."""

import numpy as np
import pytest
from fits import fit

from benchmarks.outcome_designs import no_answer
from ivdl_torch import InputError

QUICK = {"final": "linear", "folds": 2, "repeats": 1, "network": {"steps": 10}}


def test_a_judge_s_rate_over_the_other_cases_is_refused_with_the_advice_to_pass_the_judges():
    random, judge = np.random.default_rng(0), np.arange(80).repeat(30)
    hidden = random.random(2400)
    jailed = hidden < random.uniform(0.2, 0.8, 80)[judge]
    others = (np.bincount(judge, jailed)[judge] - jailed) / 29
    roles = {"X": None, "y": jailed - 2 * hidden, "treatment": jailed, "instrument": others}
    with pytest.raises(InputError, match=r"leave-out score.*Pass the judges"):
        fit(roles, instrument_type="general", **QUICK)


@pytest.mark.parametrize("at_random", [False, True])
def test_dropped_rows_that_differ_in_a_column_are_warned_of_by_its_name(at_random):
    data = no_answer(np.random.default_rng(0), 3000)
    is_lost = (np.arange(3000) % 2 == 0) & (at_random | (data.roles["X"][:, 0] > 0))
    y = np.where(is_lost, np.nan, data.complete)
    found = fit(data.roles | {"y": y}, drop_missing=True, **QUICK).summary().warnings
    assert any("differ from the rest in 'x0'" in each for each in found) != at_random


def test_arms_that_lose_different_shares_of_outcomes_get_one_warning_that_names_the_model():
    roles = no_answer(np.random.default_rng(0), 3000).roles
    found = fit(roles, drop_missing=True, **QUICK).summary().warnings
    [warning] = [each for each in found if "missing_outcomes" in each]
    assert "lost different shares" in warning
