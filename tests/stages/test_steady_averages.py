"""The single effects add up to the ATE, and the seed hardly moves it."""

import numpy as np
import pandas as pd
import pytest
from fits import fit, study

from benchmarks import stability
from benchmarks.designs import draw


@pytest.mark.slow
def test_single_effects_on_a_rare_outcome_average_to_the_ate():
    data, _ = draw("rare_outcome", 0)
    model = fit(
        {"X": data.X, "y": data.y, "treatment": data.treatment, "instrument": data.instrument}
    )
    assert model.effect(data.X).mean() == pytest.approx(model.ate().value, rel=0.05)
    assert model.ate().value == pytest.approx(data.effect.mean(), abs=3 * model.ate().stderr)


@pytest.mark.filterwarnings("ignore::ivdl_torch.IVDLWarning")
@pytest.mark.slow
def test_the_seed_moves_cards_ate_by_a_small_part_of_its_error():
    fits = pd.DataFrame(map(stability.averages, range(3)))
    assert fits["ATE"].std() < 0.35 * fits["ATE's error"].mean()
    assert f"| ATE | 3 | {fits['ATE'].std():.3f} |" in stability.table(fits)


@pytest.mark.parametrize(("repeats", "splits"), [(None, 5), (1, 1), (2, 2)])
def test_a_weak_study_is_split_five_times_unless_the_user_says_otherwise(repeats, splits):
    data, _ = study(60)
    model = fit(data, repeats=repeats, final="linear", folds=2, network={"steps": 6})
    assert sum(stage.startswith("nuisance") for stage in model.history_) == splits
    assert model.summary().to_dict()["choices"].get("repeats", 1) == splits


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_what_the_splits_leave_unsure_is_added_to_the_error(unit):
    data, _ = study(60)
    data["y"] *= unit
    model = fit(data, repeats=3, final="linear", folds=2)
    names = ["propensity", "outcome_0", "outcome_1", "uptake_0", "uptake_1"]
    once = fit(data, model.scores_[names], final="linear", folds=2).late()
    assert once.value == pytest.approx(model.late().value, rel=1e-4)
    assert 1.0001 * once.stderr < model.late().stderr < np.sqrt(2) * once.stderr
