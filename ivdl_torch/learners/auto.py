"""The default learner: branches of several shapes, each fitted alone, then mixed."""

import copy

from torch import nn

from ivdl_torch.data.rows import Rows
from ivdl_torch.learners.closed_forms import ClosedForms, fit_closed_forms
from ivdl_torch.learners.fit import Fit
from ivdl_torch.learners.inputs import attention
from ivdl_torch.learners.mixing import error_products, mix
from ivdl_torch.learners.networks import Embedding, fit_mlp
from ivdl_torch.learners.pairs import fit_pairs
from ivdl_torch.learners.recipes import EFFECT, Recipe
from ivdl_torch.learners.trainer import Training
from ivdl_torch.nn.bases import Expansion
from ivdl_torch.nn.stacked import Mixture

BRANCHES = ("constant", "linear", "additive", "sparse", "deep")
EMBEDDED_CURVES = 6
# What early stopping gains by having seen the held-out rows, in units of one row's noise.
OPTIMISM = 3


def fit_auto(rows: Rows, training: Training | None = None, recipe: Recipe = EFFECT) -> Fit:
    """Mix the closed-form branches and, given ``training``, a deep one."""
    forms = fit_closed_forms(rows, sharpen=training is not None)
    expansion = Expansion(forms.dictionary.basis, forms.coefficients.float())
    closed: nn.Module = expansion
    deep = embedding = None
    products, columns = forms.products, len(forms.dictionary.curves)
    if training is not None and columns:
        if forms.has_edges:
            embedding = edges(forms)
            # A doubtful curve was fitted to noise, which a second fit would only unshrink.
            curves = embedding.module.coefficients * (embedding.scales[:, None] > 0.5)
            closed = fit_pairs(rows, expansion, curves, forms.unit_weight)
        deep = fit_mlp(rows, training, recipe, embedding).members
        products = error_products(rows, Mixture(closed, deep, []).branches)
        products[-1] += OPTIMISM * forms.noise / 2
        products[:, -1] += OPTIMISM * forms.noise / 2
    prior = pseudo_counts(forms.variance_of_mean, columns)[: len(products)]
    shares = mix(products, forms.weight / forms.unit_weight, prior)
    choices = {"branches": dict(zip(BRANCHES, shares, strict=False))}
    if deep is not None and not shares[-1]:
        deep, shares = None, shares[:-1]
    return Fit(Mixture(closed, deep, shares), choices=choices)


def edges(forms: ClosedForms) -> Embedding:
    """The sparse branch's curves as inputs, since a network learns sharp edges slowly."""
    curves, sizes = forms.dictionary.leading_curves(forms.coefficients[..., -1], EMBEDDED_CURVES)
    basis = copy.deepcopy(forms.dictionary.basis)  # Lightning moves what it trained to the host.
    return Embedding(Expansion(basis, curves.float()), attention(sizes / forms.variance_of_mean))


def pseudo_counts(variance_of_mean: float, columns: int) -> list[float]:
    """The mixing prior, for a target in units of the outcome's standard deviation.

    Where even the mean is uncertain, held-out errors cannot tell shapes apart and would pick the
    constant by chance. A few shrunken slopes are then the better bet; many slopes are not.
    """
    lean = min(variance_of_mean / 0.005, 3) * min(6 / max(columns, 1), 1)
    return [0.1, 0.2 + lean**2, 0.2, 0.4, 0.2]
