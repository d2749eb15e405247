import pytest
import torch

from ivdl_torch.metrics import EffectError, RuleValue, SignAccuracy

ESTIMATE, EFFECT = torch.tensor([1.0, -1, 2, -3]), torch.tensor([2.0, 1, -1, -3])


@pytest.mark.parametrize(
    ("metric", "extra", "expected"),
    [(EffectError, [], 14 / 4), (SignAccuracy, [], 2 / 4), (RuleValue, [torch.ones(4)], 5 / 4)],
)
def test_the_measures_match_sums_worked_by_hand_over_uneven_batches(metric, extra, expected):
    measure = metric()
    for part in (slice(0, 1), slice(1, 4)):
        measure.update(*(column[part] for column in (ESTIMATE, EFFECT, *extra)))
    assert float(measure.compute()) == pytest.approx(expected)


def test_a_column_against_a_vector_is_refused():
    with pytest.raises(ValueError, match="shape"):
        EffectError().update(ESTIMATE[:, None], EFFECT)
