import numpy as np
import pandas as pd
import pytest

pytest.importorskip("lightgbm", reason="lightgbm comes with the extra 'benchmarks'")

from benchmarks import designs, tangled
from benchmarks.boosted import boosted


@pytest.mark.parametrize("name", tangled.DESIGNS)
def test_the_true_propensity_recovers_the_stated_late(name):
    data, fresh = designs.with_fresh_rows(tangled.DESIGNS[name][0], 0, 15_000)
    weight = (data.instrument - data.propensity) / (data.propensity * (1 - data.propensity))
    residual = weight * (data.y - data.baseline - data.late * data.treatment)
    assert abs(residual.mean()) < 3.5 * residual.std() / np.sqrt(len(residual))
    assert np.mean(weight * data.treatment) == pytest.approx(data.compliance.mean(), abs=0.05)
    assert (len(data.X), len(fresh.X)) == (15_000, 5000)


def test_fresh_rows_come_from_the_same_sites():
    first, second = (
        pd.Series(rows.propensity).groupby(rows.X["site"], observed=False).first()
        for rows in designs.draw("sites", 0, 5000)
    )
    assert len(first) == 500
    assert (first - second).abs().max() == 0


def test_the_rare_outcome_has_its_stated_average_effect():
    assert designs.draw("rare_outcome", 0)[0].effect.mean() == pytest.approx(0.087, abs=0.001)


def test_the_boosted_peer_recovers_an_effect_that_follows_a_category():
    random = np.random.default_rng(0)
    x, group = random.normal(size=4000), random.integers(6, size=4000)
    X = pd.DataFrame({"x": x, "group": pd.Categorical(group.astype(str))})
    effect = 2.0 * (group % 2)
    data = designs.observe(random, X, lean=x, baseline=x, effect=effect, compliance=0.9, noise=0.2)
    peer = boosted(data, 0)
    assert np.mean((peer.effect(X) - effect) ** 2) < 0.1
    assert abs(peer.late - data.late) < 3 * peer.stderr < 0.2


def test_tables_hold_the_designs_asked_for_and_floor_a_large_lead():
    errors = [
        *[("sites", "ivdl", 0.01), ("sites", "boosted", 1), ("sites", "released", 2)],
        *[("quiet", "ivdl", 0.8), ("quiet", "boosted", 3), ("quiet", "released", 1)],
        *[("geography", "ivdl", 5), ("geography", "boosted", 1), ("rules", "ivdl", 1)],
    ]
    records = pd.DataFrame(errors, columns=["design", "method", "error"]).assign(seed=1000)
    text = tangled.tables(records, ["sites", "quiet", "geography"])
    assert "| geometric mean of 2 | – | – | – | 0.40 |" in text
    assert "rules" not in text


def test_tables_print_before_anything_is_recorded():
    assert "| 8,000 | 0.13 |" in tangled.tables(pd.DataFrame(), [*tangled.REPETITIONS])
