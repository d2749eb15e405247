import pytest
import torch

from ivdl_torch.learners.neural.optimizer import OrthogonalGradients, orthogonalised


def draw(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def test_singular_values_are_evened_out_and_their_vectors_kept():
    left, _, right = torch.linalg.svd(draw(2, 6, 9), full_matrices=False)
    uneven = left * torch.logspace(3, 1.7, 6) @ right
    inner = left.mT @ orthogonalised(uneven) @ right.mT
    values = inner.diagonal(dim1=1, dim2=2)
    assert inner == pytest.approx(values.diag_embed(), abs=1e-4)
    assert 0.6 < values.min() < values.max() < 1.25


def replaced(*gradients):
    """What becomes of the last of some successive gradients."""
    weight = torch.zeros(3, 8, 4, requires_grad=True)
    replace = OrthogonalGradients([weight], width=4)
    for gradient in gradients:
        weight.grad = gradient.clone()
        replace()
    return weight.grad


def test_one_members_gradient_never_reaches_another():
    gradient = draw(3, 8, 4)
    changed = torch.cat([100 * draw(1, 8, 4, seed=1), gradient[1:]])
    assert replaced(changed)[1:] == pytest.approx(replaced(gradient)[1:], abs=1e-5)


def test_an_overflow_is_passed_on_to_the_scaler_and_then_forgotten():
    overflow, gradient = torch.full((3, 8, 4), torch.inf), draw(3, 8, 4)
    assert not replaced(overflow).isfinite().any()
    assert replaced(overflow, gradient) == pytest.approx(replaced(gradient))
