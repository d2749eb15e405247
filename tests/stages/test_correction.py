"""The nuisances' bias is taken out of the averages, and their errors allow for the rest."""

import math

import numpy as np
import pandas as pd
import pytest
from command_runs import finished, start_python, summary_of, trained, write_study
from fits import fit, study
from tangles import LINEAR, arguments, leftover, terrain

from benchmarks.designs import with_fresh_rows
from ivdl_torch import IVDL, IVDLWarning
from ivdl_torch.report import write_report

# Too few steps to learn the hills, so that a bias is left.
STARVED = {"network": {"steps": 12, "width": 4, "depth": 1}, "folds": 3}
DATA, FRESH = with_fresh_rows(terrain, 0, 12_000)


@pytest.fixture(scope="module")
def model():
    return fit(arguments(DATA), **STARVED)


def bias_of(model):
    return model.summary().to_dict()["bias"]


def plain_late(rows):
    """From the stored nuisance values, with no correction."""
    z, chance = rows["instrument"].to_numpy(), rows["propensity"].to_numpy()

    def score(observed, name):
        low, high = rows[f"{name}_0"], rows[f"{name}_1"]
        return high - low + np.where(z, (observed - high) / chance, (low - observed) / (1 - chance))

    top, bottom = score(rows["outcome"], "outcome"), score(rows["treatment"], "uptake")
    late = top.mean() / bottom.mean()
    return late, np.std(top - late * bottom) / bottom.mean() / math.sqrt(len(rows))


def test_the_corrected_averages_hold_the_truth_where_the_plain_one_is_far_off(model):
    plain, stderr = plain_late(model.scores_)
    late, ate = model.late(), model.ate()
    assert plain - DATA.late > 6 * stderr
    assert abs(late.value - DATA.late) < min(3 * late.stderr, plain - DATA.late - 3 * stderr)
    assert abs(ate.value - DATA.effect.mean()) < 3 * ate.stderr
    assert late.value - plain == pytest.approx(bias_of(model)["late"]["correction"], rel=1e-4)
    assert late.sampling_stderr == pytest.approx(stderr, rel=0.1)


def test_the_error_is_the_sampling_error_and_the_allowance_in_quadrature(model):
    for name, estimate in {"late": model.late(), "ate": model.ate()}.items():
        record = bias_of(model)[name]
        assert record["allowance"] > record["sampling_stderr"] == estimate.sampling_stderr
        parts = record["allowance"], record["sampling_stderr"]
        assert estimate.stderr == pytest.approx(math.hypot(*parts))


def test_groups_projections_policies_and_robust_sets_follow_the_averages(model):
    late, ate, everyone = model.late(), model.ate(), np.zeros(len(DATA.y), int)
    for table, whole in [(model.late_by(everyone), late), (model.ate_by(everyone), ate)]:
        assert table[["value", "stderr"]].iloc[0].tolist() == pytest.approx(
            [whole.value, whole.stderr]
        )
    assert model.projection("age")["stderr"].iloc[0] == pytest.approx(ate.stderr, rel=0.02)
    assert model.compliers().untreated.stderr > late.stderr / 2
    assert model.policy(cost=-100).over_no_one.stderr == pytest.approx(ate.stderr, rel=0.02)
    assert model.late().robust_set()[0] == pytest.approx(late.interval(), rel=0.02)
    # Half of the allowance is spread evenly, and does not shrink with a group as noise would.
    allowance = bias_of(model)["ate"]["allowance"] / 2
    assert (model.ate_by("age", bins=4)["stderr"] > allowance).all()
    assert (model.calibration().quantiles["stderr"] > allowance).all()


@pytest.mark.filterwarnings("ignore::ivdl_torch.IVDLWarning")
def test_the_level_of_the_effects_and_their_intervals_follow_too(model):
    ate = model.ate()
    for each in (model, model.refit(final="linear")):
        assert each.effect(DATA.X).mean() == pytest.approx(ate.value, abs=2 * ate.sampling_stderr)
        lower, upper = each.effect_interval(FRESH.X)
        assert (upper - lower).min() > 2 * 1.96 * bias_of(model)["ate"]["allowance"]


def test_the_allowance_is_saved_and_said(model, tmp_path):
    model.save(tmp_path / "model")
    loaded = IVDL.load(tmp_path / "model")
    assert (loaded.late(), loaded.ate()) == (model.late(), model.ate())
    assert loaded.late().sampling_stderr < loaded.late().stderr
    assert "LATE corrected by -" in str(loaded.summary())
    assert model.summary().warnings[0].startswith("Most of the LATE's error is an allowance")
    assert sorted(leftover(model)["columns"]) == ["east", "north"]
    write_report(model, tmp_path / "report.html")
    assert "LATE corrected by" in (tmp_path / "report.html").read_text("utf-8")


def test_the_users_settings_bind_every_network_and_a_starved_fit_says_so(model):
    assert "nuisance, grown 2" in model.history_
    assert max(check["step"] for checks in model.history_.values() for check in checks) == 12
    assert "nuisance" in model.summary().to_dict()["starved"]
    assert "raise effort" in " ".join(str(model.summary()).split())


def test_what_is_not_corrected_says_so(model):
    with pytest.warns(IVDLWarning, match="the quantile effects are not"):
        model.quantile_effects([0.5])


def test_the_test_of_variation_allows_for_the_bias_and_says_that_it_may_vary(model):
    slope = model.calibration().slope
    assert slope.stderr > 1.5 * slope.sampling_stderr
    assert "It may be the nuisances' bias that varies." in " ".join(str(model.summary()).split())


def test_a_sound_trial_is_neither_corrected_nor_widened():
    model = fit(study(3000)[0])
    assert model.late().value == pytest.approx(plain_late(model.scores_)[0])
    assert model.late().stderr == model.late().sampling_stderr
    assert "allowance" not in model.scores_
    assert "none measured" in str(model.summary())
    assert model.summary().to_dict()["starved"] == []


@pytest.mark.parametrize(
    ("known", "nuisances", "status", "words"),
    [
        (None, LINEAR, "unmeasured", "cannot be measured"),
        ({"outcome_0": 0, "outcome_1": 0}, None, "unmeasured", "cannot be measured"),
        ({"propensity": DATA.propensity}, None, "known", "none to correct"),
    ],
)
def test_where_no_bias_can_be_measured_the_summary_says_why(known, nuisances, status, words):
    model = fit(arguments(DATA), known, nuisances=nuisances, final="linear", **STARVED)
    assert bias_of(model)["status"] == status
    assert words in str(model.summary())
    assert model.late().stderr == model.late().sampling_stderr


def general_study(kind):
    """The hills move a number that is the instrument. Every effect is 1."""
    random, n_rows = np.random.default_rng(0), 8000
    X = pd.DataFrame(random.uniform(-1, 1, (n_rows, 2)), columns=["east", "north"])
    height = np.sin(9 * X.east) * np.sin(9 * X.north)
    hidden, noise, *draws = random.normal(size=(4, n_rows))
    pushes = np.array(draws) + 1.5 * height.to_numpy()
    if kind == "arms":
        treatment = np.vstack([np.zeros(n_rows), 2 * pushes + hidden]).argmax(0)
        instrument, taken = pd.DataFrame(pushes.T, columns=["a", "b"]), treatment > 0
    else:
        instrument = pushes[0]
        treatment = taken = pushes[0] + hidden if kind == "dose" else pushes[0] + hidden > 0
    y = taken + 3 * height + (hidden + noise) / 2
    return {"X": X, "y": y, "treatment": treatment, "instrument": instrument}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["binary", "dose", "arms"])
def test_a_general_instrument_is_corrected_for_every_kind_of_treatment(kind):
    kinds = {"instrument_type": "general", "treatment_type": kind}
    model = fit(general_study(kind), **kinds, **STARVED, final="linear")
    for arm in [1, 2] if kind == "arms" else [None]:
        ate = model.ate(arm)
        assert ate.stderr > 1.1 * ate.sampling_stderr
        assert abs(ate.value - 1) < 3 * ate.stderr
    if kind == "arms":
        between = model.ate(1, against=2)
        assert between.stderr > 1.1 * between.sampling_stderr


@pytest.mark.slow
@pytest.mark.parametrize("how", ["streamed", "two processes"])
def test_the_train_command_corrects_as_a_fit_in_memory_does(how, model, tmp_path):
    frame = DATA.X.assign(wage=DATA.y, trained=DATA.treatment, offer=DATA.instrument)
    shared = {"accelerator": "cpu", "strategy": "ddp", "devices": 2}
    data = {"covariates": list(DATA.X), "stream": how == "streamed"}
    trainer, settings = None if how == "streamed" else shared, STARVED | {"random_state": 0}
    config = write_study(tmp_path, frame, "study.parquet", settings, trainer, **data)
    if trainer:
        status, _, messages = finished(start_python("-m", "ivdl_torch.train", "--config", config))
        assert status == 0, messages
    summary = summary_of(tmp_path / "run" if trainer else trained(config))
    assert abs(summary["late"]["value"] - DATA.late) < 3 * summary["late"]["stderr"]
    assert summary["bias"]["late"] == pytest.approx(bias_of(model)["late"], rel=0.4)
