"""Products of the sparse branch's curves, which turn single steps into subgroups."""

import torch
from torch import Tensor

from ivdl_torch.learners.closed_form.branches import ClosedForms
from ivdl_torch.learners.closed_form.gram import products
from ivdl_torch.learners.closed_form.priors import Relevance
from ivdl_torch.learners.closed_form.shapes import Shapes
from ivdl_torch.learners.sums import total
from ivdl_torch.nn.bases import Expansion, Paired
from ivdl_torch.rows import Regression, Targeted, training_mask

MOST_CURVES = 6  # Their products grow with the square of this.
# A smaller curve, in squared standard errors, was fitted to noise that a second fit would unshrink.
LEAST_SIZE = 7


def fit_pairs(rows: Regression, forms: ClosedForms) -> Paired:
    """Fit what the sparse branch leaves over, on its leading curves and their products."""
    curves, sizes = forms.dictionary.leading_curves(forms.coefficients[..., -1], MOST_CURVES)
    curves = (curves * (sizes > LEAST_SIZE * forms.variance_of_mean)[:, None]).float()
    inner = Expansion(forms.dictionary.basis, torch.cat([forms.coefficients.float(), curves], 2))
    count = curves.shape[2]
    first, second = torch.triu_indices(count + 1, count + 1, offset=1, device=rows.device)
    first, second = (torch.nn.functional.pad(index, (1, 0)) for index in (first, second))
    weights = curves.new_zeros(rows.folds, count + 1, count + 1)
    paired = Paired(inner, weights)

    def sums(part: Targeted) -> Tensor:
        branches, factors = paired.split(part["features"][None])
        terms = factors.index_select(1, first) * factors.index_select(1, second)
        weight = part["weight"] * training_mask(part["fold"], rows.folds)
        return products(terms, part["target"] - branches[:, -1], weight)

    totals = total(rows, sums)[None]
    slopes = torch.eye(len(first), dtype=totals.dtype, device=rows.device)[:, 1:]
    group = torch.arange(slopes.shape[1], device=rows.device)
    shapes = Shapes(slopes, group, (group >= 0).expand(rows.folds, -1))
    weights[:, first, second] = Relevance(shapes, forms.unit_weight).solve(totals)[0].float()
    return paired
