import numpy as np
import pytest
import torch
from fits import fit, study

from ivdl_torch.learners import EffectModule, NuisanceModule, Schedule
from ivdl_torch.nn import StackedMLP


@pytest.mark.parametrize(("trainer", "share"), [({"max_steps": 1}, 0.02), ({}, 0.2)])
def test_a_folds_outcomes_move_its_own_nuisance_values_only_through_stopping(trainer, share):
    data, _ = study(3000)
    before = fit(data, final="linear", trainer=trainer).scores_
    own = (before.fold == 2).to_numpy()
    # Sorting keeps the outcome's mean and spread, which all folds share.
    changed = data["y"].copy()
    changed[own] = np.sort(changed[own])[data["X"].x2[own].rank().astype(int) - 1]
    after = fit(data | {"y": changed}, final="linear", trainer=trainer).scores_
    assert after.fold.equals(before.fold)
    moved = np.hypot(after.outcome_0 - before.outcome_0, after.outcome_1 - before.outcome_1)
    assert moved[~own].mean() > 0.25
    assert moved[own].mean() < share * moved[~own].mean()


@pytest.mark.parametrize(("module", "outputs"), [(EffectModule, 1), (NuisanceModule, 5)])
def test_a_member_gets_no_gradient_from_its_own_fold(module, outputs):
    generator = torch.Generator().manual_seed(0)
    network = StackedMLP.initial(3, [4, 8, outputs], generator)
    torch.nn.init.normal_(network.weights[-1], generator=generator)
    noise = torch.randn(8, 30, generator=generator)
    batch = {"features": noise[:4].T, "target": noise[4], "outcome": noise[5]}
    batch |= {"instrument": noise[6] > 0, "treatment": noise[7] > 0, "weight": torch.ones(30)}
    module(network, Schedule(1)).training_step(batch | {"fold": torch.ones(30)}, 0).backward()
    for parameter in network.parameters():
        assert parameter.grad.flatten(1).any(1).tolist() == [True, False, True]


def test_folds_are_stratified_by_instrument_and_treatment():
    data, known = study(1003, share=0.03)
    rows = fit(data, known, final="linear").scores_
    counts = rows.groupby(["instrument", "treatment"]).fold.value_counts().unstack(fill_value=0)
    assert (counts.max(axis=1) - counts.min(axis=1)).max() == 1


def test_a_cluster_stays_in_one_fold():
    data, known = study(1000)
    groups = np.arange(1000) % 70
    rows = fit(data | {"groups": groups}, known, final="linear").scores_
    assert rows.fold.groupby(groups).nunique().max() == 1
    assert rows.fold.nunique() == 5


def test_repeats_make_the_nuisance_values_depend_less_on_the_folds():
    data, _ = study(400)

    def disagreement(repeats):
        settings = {"final": "linear", "repeats": repeats, "network": {"steps": 6}}
        first, second = (fit(data, random_state=seed, **settings).scores_ for seed in (1, 2))
        return np.var(first.outcome_1 - second.outcome_1)

    assert disagreement(5) < disagreement(1) / 2
