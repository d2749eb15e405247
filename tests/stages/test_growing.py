"""When a model grows, how far, and what it can then learn."""

import numpy as np
import pandas as pd
import pytest
import torch
from fits import fit, study
from lotteries import lotteries
from tangles import arguments, matches

from benchmarks.designs import observe, with_fresh_rows
from ivdl_torch import IVDL, InputError
from ivdl_torch.learners.closed_form.cells import likeliest_cells
from ivdl_torch.learners.growing import grow, has_more_to_learn, starved_stages
from ivdl_torch.learners.neural.recipes import ladder
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.probes import has_pattern
from ivdl_torch.learners.sample import Sample
from ivdl_torch.nn.residual import pair_products
from ivdl_torch.rows import Category, Rows


@pytest.mark.parametrize(
    ("effort", "pays", "rungs", "is_starved"),
    [(1, 0, 1, False), (1, 2, 2, True), (4, 2, 3, False), (64, 1, 2, False), (0.1, 2, 2, True)],
)
def test_a_model_grows_while_that_pays_and_effort_lasts(effort, pays, rungs, is_starved):
    training = Training(effort=effort).at("effect")

    def add_network(recipe, own):
        own.history[own.stage] = [{"loss": 1.0}]
        return len(own.history) <= pays

    grow(add_network, training)
    assert len(training.history) == rungs
    assert starved_stages(training.history) == ["effect"] * is_starved


def test_more_effort_adds_rungs_and_keeps_the_earlier_ones():
    *earlier, last = ladder(4)
    assert earlier == ladder(1)
    assert last.width > earlier[-1].width
    assert last.root_steps > 2 * earlier[-1].root_steps


def test_more_effort_changes_nothing_where_there_is_no_more_to_learn():
    data = study(2000)[0]
    usual, more = (fit(data, effort=effort, folds=3) for effort in (1, 16))
    assert np.array_equal(more.effect(data["X"]), usual.effect(data["X"]))


@pytest.mark.parametrize(
    "setting", [{"effort": 0}, {"effort": "high"}, {"effort": True}, {"find_strata": "no"}], ids=str
)
def test_a_setting_that_means_nothing_is_refused_by_name(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        IVDL(**setting).fit(**study(200)[0])


@pytest.mark.parametrize("size", [0, 1])
def test_a_trial_finds_the_pairs_that_trees_cannot_see_and_nothing_in_noise(size):
    generator, count = torch.Generator().manual_seed(0), 24_000
    levels = torch.randint(1, 201, (count, 2), generator=generator)
    signs = torch.randn(201, 2, generator=generator).sign().gather(0, levels)
    target = size * signs.prod(1) + torch.randn(count, generator=generator)
    block = {"features": levels.float(), "target": target, "weight": torch.ones(count)}
    block["position"], pooled = torch.arange(count), torch.ones(100, 2)
    categories = (Category(0, 0, 200), Category(1, 0, 200))
    rows = Rows([block], count, 5, pooled, pooled.T.numpy(), categories=categories)

    def errors(block):
        return block["target"][:, None]

    assert not has_pattern(rows, errors)
    assert has_more_to_learn(rows, errors, Training()) == bool(size)


def test_pair_products_are_the_sum_over_every_pair():
    a, b, c = torch.randn(3, 2, 4, 5, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(pair_products([a, b, c]), 4 * (a * b + a * c + b * c))


@pytest.mark.slow
def test_pairs_of_categories_are_learnt_and_neither_is_taken_for_the_strata():
    data, _ = with_fresh_rows(matches, 0, 8000)
    model = fit(arguments(data), folds=3, effort=0.5)
    assert model.summary().to_dict()["strata"] is None
    assert np.corrcoef(model.scores_["propensity"], data.propensity)[0, 1] > 0.9
    assert abs(model.late().value - data.late) < 3 * model.late().stderr < 0.6


def test_cells_of_two_numbers_are_learnt_though_the_networks_get_no_time():
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.integers(15, size=(8000, 3)), columns=["age", "tenure", "noise"])
    level = random.normal(size=(15, 15))[X.age, X.tenure]
    data = observe(random, X, lean=1.5 * level, baseline=level, effect=np.ones(len(X)))
    model = fit(arguments(data), folds=3, network={"steps": 6}, find_strata=False, final="linear")
    assert np.corrcoef(model.scores_["propensity"], data.propensity)[0, 1] > 0.85
    assert abs(model.late().value - 1) < 3 * model.late().stderr < 0.6


def test_a_column_that_names_the_clusters_is_not_taken_for_the_cells():
    generator, position = torch.Generator().manual_seed(0), torch.arange(6000)
    village, code = position // 20, torch.randint(100, (6000,), generator=generator)
    shocks, levels, noise = (torch.randn(n, generator=generator) for n in (300, 100, 6000))
    features = torch.stack([village, code], dim=1).float()
    block = {"features": features, "weight": torch.ones(6000), "cluster": village}
    rows = Rows([block | {"position": position}], 6000, 5, features, np.sort(features.T.numpy()))
    sample = Sample.of(rows, lambda _: (2 * shocks[village] + levels[code] + noise)[:, None])
    assert likeliest_cells(sample, sample.values).columns.tolist() == [1]


@pytest.mark.parametrize("find_strata", [True, False])
def test_the_guess_at_strata_can_be_turned_off(find_strata):
    data, lottery = lotteries(2000, 40)
    controls = pd.Series(lottery, name="lottery").map("lottery {}".format)
    model = fit(data | {"controls": controls}, find_strata=find_strata, final="linear", folds=3)
    strata = model.summary().to_dict()["strata"]
    assert (strata and strata["found_in"]) == (["lottery"] if find_strata else None)
    assert abs(model.late().value - 1) < 3 * model.late().stderr


@pytest.mark.slow
def test_a_guess_at_strata_falls_where_the_learnt_propensity_knows_more():
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(8000, 2)), columns=["a", "b"])
    site, shape = random.integers(20, size=len(X)), np.sign(X.a * X.b).to_numpy()
    lean = random.normal(size=20)[site] + shape
    X["site"] = np.char.add("site ", site.astype(str))
    data = observe(random, X, lean=lean, baseline=shape, effect=np.ones(len(X)))
    model = fit(arguments(data), folds=3, effort=0.25, final="linear")
    assert model.summary().to_dict()["strata"] is None
    assert abs(model.late().value - 1) < 3 * model.late().stderr < 0.6
