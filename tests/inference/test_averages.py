import json
import math

import numpy as np
import pytest
from study_designs import draw, regress, samplings, true_scores

from ivdl_torch.errors import InputError
from ivdl_torch.inference.totals import Totals

SAMPLINGS = samplings(600)
CLUSTER = SAMPLINGS["clusters"]["cluster"]


@pytest.fixture(params=SAMPLINGS)
def rows(request):
    return true_scores(*draw(600), **SAMPLINGS[request.param])


def test_ate_matches_statsmodels(rows):
    ate, reference = Totals.of(rows).ate(), regress(rows, rows.effect_score)
    assert (ate.value, ate.stderr) == pytest.approx((reference.params.item(), reference.bse.item()))


def test_late_solves_its_moment_with_the_delta_method_error(rows):
    late = Totals.of(rows).late()
    moment = regress(rows, rows.outcome_score - late.value * rows.uptake_score)
    first = regress(rows, rows.uptake_score)
    assert moment.params.item() == pytest.approx(0, abs=1e-12)
    assert late.stderr == pytest.approx(moment.bse.item() / first.params.item())
    assert late.strength == pytest.approx(first.tvalues.item() ** 2)


def test_few_clusters_get_t_quantiles():
    rows = true_scores(*draw(600), cluster=np.arange(600) % 6)
    ate, reference = Totals.of(rows).ate(), regress(rows, rows.effect_score)
    assert ate.interval(0.1) == pytest.approx(tuple(reference.conf_int(0.1).iloc[0]))
    assert ate.p_value == pytest.approx(reference.pvalues.item())


def test_robust_set_holds_just_the_effects_that_the_test_accepts():
    shapes = set()
    for seed in range(12):
        rows = true_scores(*draw(300, compliance=0.06, effect=8, seed=seed))
        pieces = Totals.of(rows).late().robust_set(0.2)
        shapes.add((len(pieces), math.isinf(pieces[0][0])))
        edges = [edge + step for edge in np.ravel(pieces) for step in (-1e-4, 1e-4)]
        for effect in filter(math.isfinite, [*edges, -1e4, 0, 8, 1e4]):
            test = regress(rows, rows.outcome_score - effect * rows.uptake_score)
            assert any(low <= effect <= high for low, high in pieces) == (test.pvalues.item() > 0.2)
    assert shapes == {(1, False), (2, True), (1, True)}  # an interval, two rays, the whole line


def test_totals_of_pieces_add_up_and_survive_json(rows):
    whole = Totals.of(rows)
    added = Totals.of(rows[CLUSTER < 15]) + Totals.of(rows[CLUSTER >= 15])
    saved = Totals.from_dict(json.loads(json.dumps(added.to_dict(), allow_nan=False)))
    assert saved.counts == whole.counts
    assert saved.ate().interval() == pytest.approx(whole.ate().interval())
    assert saved.late().robust_set()[0] == pytest.approx(whole.late().robust_set()[0])


def test_rows_of_no_weight_count_for_nothing(rows):
    zeroed = Totals.of(rows.assign(weight=rows.weight * (CLUSTER < 30)))
    assert zeroed.ate().interval() == pytest.approx(Totals.of(rows[CLUSTER < 30]).ate().interval())


def test_one_cluster_or_no_first_stage_says_nothing():
    rows, everything = true_scores(*draw(200)), (-math.inf, math.inf)
    assert Totals.of(rows.assign(cluster=1)).ate().interval() == everything
    assert Totals.of(rows.assign(cluster=1)).late().robust_set() == [everything]
    assert Totals.of(rows.assign(uptake_score=0.0)).late().interval() == everything


@pytest.mark.parametrize("alpha", [0, 1, 95, "0.05", math.nan])
def test_alpha_must_be_a_share(alpha):
    with pytest.raises(InputError, match="alpha"):
        Totals.of(true_scores(*draw(50))).ate().interval(alpha)
