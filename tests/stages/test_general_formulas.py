"""Exact values on small populations, worked out by hand, for the scores beyond the binary case."""

import numpy as np
import pandas as pd
import pytest
import torch
from fits import fit

from ivdl_torch import functional
from ivdl_torch.design.recentred import Recentred
from ivdl_torch.rows import training_mask

CHANCE = torch.tensor([0.5, 0.25, 0.25], dtype=torch.float64)
UPTAKE = torch.tensor([0.2, 0.5, 0.9], dtype=torch.float64)


def sides_of(index):
    """At one x, the sides of three levels under an index, and k."""
    push = index - CHANCE @ index
    size = CHANCE @ push.abs()
    tilt = push.abs() / size
    return Recentred(push > 0, torch.full_like(push, 0.5), tilt, CHANCE @ tilt**2), size / 2


def mean_score(sides, values):
    """With arbitrary means for the two sides, which a right weight must make up for."""
    return CHANCE @ sides.score(values, torch.full_like(values, 0.3), torch.full_like(values, -1))


def test_the_weight_and_the_precision_of_three_levels_are_those_worked_out_by_hand():
    sides, k = sides_of(UPTAKE)
    compliance = mean_score(sides, UPTAKE)
    assert sides.weight.tolist() == pytest.approx([2, 0.4, 3.6])
    assert [k, compliance, sides.precision(compliance)[0]] == pytest.approx([0.125, 0.66, 0.0825])


@pytest.mark.parametrize("index", [UPTAKE, UPTAKE.new_tensor([0.1, 0.9, 0.5])])
def test_a_wrong_index_still_gives_the_effect(index):
    sides = sides_of(index)[0]
    top, bottom = mean_score(sides, 0.4 + 1.7 * UPTAKE), mean_score(sides, UPTAKE)
    assert functional.effect_score(top, bottom, bottom, -5) == pytest.approx(1.7)


def test_those_who_switch_at_each_level_are_weighed_as_2sls_weighs_them():
    sides = sides_of(UPTAKE)[0]
    outcome = (UPTAKE.diff(prepend=UPTAKE[:1]) * torch.tensor([0, 1, 3])).cumsum(0)
    assert mean_score(sides, outcome) / mean_score(sides, UPTAKE) == pytest.approx(2.090909)


def test_the_late_weighs_each_x_by_its_compliance_and_with_strata_by_its_push_too():
    table = []
    for effect, uptake in ((1, UPTAKE), (3, UPTAKE.new_tensor([0.4, 0.5, 0.5]))):
        sides, k = sides_of(uptake)
        table.append([mean_score(sides, effect * uptake), mean_score(sides, uptake), k])
    top, bottom, k = np.array(table).T
    averages = np.mean(top / bottom), top.sum() / bottom.sum(), k @ top / (k @ bottom)
    assert averages == pytest.approx([2, 1.263158, 1.058824])


COMPLIANCE = torch.tensor([[[0.6, 0], [0, 0.6]], [[0.4, -0.2], [0, 0.4]]])
EFFECTS = torch.tensor([[0.0, 0], [0, 2]])


def test_the_arms_scores_do_not_leak_one_effect_into_another_as_the_ratio_of_means_does():
    top = (COMPLIANCE @ EFFECTS[..., None])[..., 0]
    inverse = functional.floored_inverse(COMPLIANCE, 0.01)
    scores = functional.arm_scores(top, COMPLIANCE, inverse, torch.tensor([[7.0, -3]]))
    assert scores.mean(0).tolist() == pytest.approx([0, 1], abs=1e-5)
    leaky = torch.linalg.solve(COMPLIANCE.mean(0), top.mean(0))
    assert leaky.tolist() == pytest.approx([-0.24, 0.8])


@pytest.mark.parametrize("arm", range(3))
def test_an_arm_net_of_the_others_has_the_score_of_the_matrix_formula(arm):
    generator = torch.Generator().manual_seed(0)
    pushes, taken, effects = torch.randn(3, 9, 3, generator=generator, dtype=torch.float64)
    compliance = torch.eye(3) + 0.2 * torch.randn(9, 3, 3, generator=generator).double()
    outcome, inverse = pushes.sum(1).sin(), functional.floored_inverse(compliance, 1e-9)
    scores = pushes * outcome[:, None], pushes[:, :, None] * taken[:, None]
    push, treatment, rest = functional.net_of_others(arm, compliance, 1e-9, pushes, taken, effects)
    own = push * (outcome - rest), push * treatment, 1 / inverse[:, arm, arm], effects[:, arm]
    expected = functional.arm_scores(*scores, inverse, effects)[:, arm]
    torch.testing.assert_close(functional.effect_score(*own), expected)


def test_small_singular_values_are_floored():
    inverse = functional.floored_inverse(torch.tensor([[[0.5, 0], [0, -0.001]]]), 0.1)
    torch.testing.assert_close(inverse[0], torch.tensor([[2.0, 0], [0, -10]]))


def test_no_two_one_way_folds_teach_each_other():
    teaches = training_mask(torch.arange(5), 5, one_way=True)
    assert teaches[4].tolist() == [True, True, False, False, False]
    assert not (teaches & teaches.T).any()


def test_a_bending_response_gives_the_mean_slope_over_the_steps_that_are_moved():
    # Half go from 0 to 1 and a quarter from 0 to 2. One stratum makes the coin's share exact.
    coin, dose = np.repeat([0, 1], 400), np.repeat([0, 0, 1, 2], [400, 100, 200, 100])
    data = {"X": None, "y": dose**2, "treatment": dose, "instrument": coin, "strata": 0 * coin}
    model = fit(data, treatment_type="dose")
    assert model.late().value == pytest.approx(1.5, abs=1e-5)
    weights = pd.Series({(0, 1): 0.75, (1, 2): 0.25})
    assert model.dose_weights()["value"].to_dict() == pytest.approx(weights.to_dict())
