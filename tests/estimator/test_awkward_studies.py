import numpy as np
import pandas as pd
import pytest
import torch
from fits import error, fit, study

from ivdl_torch import IVDL, InputError, IVDLWarning
from ivdl_torch.estimator import fitting
from ivdl_torch.estimator.model import as_model
from ivdl_torch.rows import shuffle
from ivdl_torch.stages import loading
from ivdl_torch.study.roles import gather_study


def sites(spread):
    """Forty sites, whose outcome rises with their share of the instrument. The effect is 1."""
    rng = np.random.default_rng(0)
    site, hidden = rng.integers(40, size=4000), rng.uniform(size=4000)
    level = np.linspace(-1, 1, 40)[site]
    share = 0.5 + spread * level
    z = rng.uniform(size=4000) < share
    a = hidden < 0.15 + 0.6 * z
    data = {"X": None, "y": a + 2 * level - hidden, "treatment": a, "instrument": z, "groups": site}
    return data, pd.DataFrame({"site": pd.Categorical(site)}), share


def test_fixed_effects_of_the_clusters_are_refused_where_the_instrument_needs_them():
    data, site, share = sites(0.3)
    for controls in (site, pd.get_dummies(site)):
        with pytest.raises(InputError, match="instrument_propensity"):
            fit(data | {"controls": controls})
    for remedy in ({"instrument_propensity": share}, {"controls": share}):
        assert fit(data | remedy).late().value == pytest.approx(1, abs=0.15)


def test_fixed_effects_of_the_clusters_only_warn_where_the_instrument_is_even():
    data, site, _ = sites(0)
    with pytest.warns(IVDLWarning, match="single clusters"):
        IVDL(random_state=0).fit(**data, controls=site)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dl", "rdl2"])
def test_the_outcome_of_a_row_with_no_weight_changes_nothing(method):
    data, _ = study(400)
    data["sample_weight"] = np.arange(400) % 10
    coded = data | {"y": np.where(data["sample_weight"], data["y"], 999_999_999)}
    first, second = (fit(each, method=method, final="linear") for each in (data, coded))
    assert np.array_equal(first.effect(data["X"]), second.effect(data["X"]))
    assert first.late() == second.late()


@pytest.mark.slow
def test_a_streamed_sample_covers_all_of_a_few_large_clusters(monkeypatch):
    monkeypatch.setattr(shuffle, "BLOCK_ROWS", 50)
    monkeypatch.setattr(loading, "KEPT_ROWS", 600)
    data, _ = study(3000)
    rows, parameters = gather_study(**data, groups=np.arange(3000) % 25), IVDL(random_state=0)
    model = as_model(fitting.fit(lambda: [rows], parameters.get_params(), stream=True))
    assert model.scores_.cluster.nunique() == 25
    assert 500 < len(model.scores_) < 700
    assert model.scores_.outcome.to_numpy() == pytest.approx(
        data["y"][model.covariates_.index], abs=1e-5
    )
    assert model.late().value == pytest.approx(1, abs=3 * model.late().stderr)
    assert error(model) < 0.1


@pytest.mark.parametrize(
    "trainer",
    [
        {"check_val_every_n_epoch": 2},
        {"accumulate_grad_batches": 3},
        {"limit_train_batches": 5},
        {"val_check_interval": 1000, "deterministic": True},
    ],
)
def test_lightnings_own_arguments_never_leave_the_network_untrained(trainer):
    model = fit(*study(2000), final="mlp", trainer=trainer, network={"steps": 60})
    assert model.history_["effect"][-1]["step"] > 0
    assert error(model) < 0.15
    assert not torch.are_deterministic_algorithms_enabled()


def test_a_network_stopped_before_its_first_check_is_an_error():
    with pytest.raises(InputError, match="max_time"):
        fit(*study(300), trainer={"max_time": {"seconds": 0}})


def test_a_score_ignores_columns_that_the_model_never_saw():
    model, held_out = fit(*study(300), final="linear"), study(300, seed=1)[0]
    wider = held_out | {"X": held_out["X"].assign(later=held_out["y"] ** 3)}
    assert model.score(**wider) == model.score(**held_out)


def test_a_refit_counts_its_own_clipped_weights():
    data, known = study(300)
    known["compliance"] = np.where(np.arange(300) < 10, 1.0, 0.3)
    model = fit(data, known, final="linear", clipping={"weight": 2})
    again = model.refit(weighting="inverse_propensity")
    counts = [
        m.summary().to_dict()["diagnostics"]["clipped"]["weight_clipped"] for m in (model, again)
    ]
    assert counts == [10, 0]
