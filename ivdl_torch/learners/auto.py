"""The default learner: branches of several shapes, each fitted alone, then mixed."""

import torch
from torch import Tensor, nn

from ivdl_torch.data.folds import leave_out
from ivdl_torch.data.rows import Rows
from ivdl_torch.learners.fit import Fit
from ivdl_torch.learners.gram import centred, design_effect, fold_sums, with_intercept
from ivdl_torch.learners.mixing import mix
from ivdl_torch.learners.networks import fit_mlp
from ivdl_torch.learners.screening import screen
from ivdl_torch.learners.shapes import SMOOTH_KNOTS, Dictionary
from ivdl_torch.learners.shrinkage import Relevance, fit_sparse
from ivdl_torch.learners.trainer import Training
from ivdl_torch.nn.bases import Expansion
from ivdl_torch.nn.stacked import Mixture

# Pseudo-counts of the mixing prior.
PRIOR = {"constant": 0.1, "linear": 0.5, "additive": 0.3, "sparse": 0.5, "deep": 0.2}
MOST_RAMPS = 192
LOG = []


@torch.no_grad()
def mix_branches(rows: Rows, deep: nn.Module | None = None) -> Fit:
    """Fit the closed-form branches, and mix them with each other and with ``deep``.

    One pass gives all the sums, with the deep network's out-of-fold value as the last term.
    """
    unit_weight = design_effect(rows)
    chosen = screen(rows, unit_weight)
    affordable = MOST_RAMPS // max(int(chosen.curved.any(0).sum()), 1)
    dictionary = Dictionary(rows, chosen, max(SMOOTH_KNOTS, min(affordable, rows.count // 64, 64)))

    def terms(features: Tensor) -> Tensor:
        ramps = dictionary.basis(features)
        return torch.cat([ramps, 0 * ramps[:, :1] if deep is None else deep(features).mT], dim=1)

    held_out = fold_sums(rows, terms)[0]
    coefficients = fit_branches(leave_out(held_out), dictionary, unit_weight, deep is not None)
    errors = nn.functional.pad(coefficients, (0, 0, 0, 2))
    errors[:, -1], errors[:, -2, -1] = -1, deep is not None
    products = (errors.mT @ held_out @ errors).sum(0).cpu().numpy()
    names = list(PRIOR)[: len(products)]
    shares = mix(products, float(held_out[:, 0, 0].sum()) / unit_weight, [PRIOR[n] for n in names])
    closed = Expansion(dictionary.basis, coefficients.float())
    LOG.append(
        (products, float(held_out[:, 0, 0].sum()) / unit_weight, Mixture(closed, deep, shares))
    )
    choices = {"branches": dict(zip(names, shares, strict=True))}
    return Fit(Mixture(closed, deep if shares[-1] else None, shares), choices=choices)


def fit_auto(rows: Rows, training: Training) -> Fit:
    return mix_branches(rows, fit_mlp(rows, training).members)


def fit_branches(sums: Tensor, dictionary: Dictionary, unit_weight: float, deep: bool) -> Tensor:
    """Shape ``(members, terms, branches)``, in the order of `PRIOR`."""

    def less_deep(times: float) -> Tensor:
        """The sums of the ramps, and of the target less ``times`` the deep network."""
        change = torch.eye(*sums.shape[1:], dtype=sums.dtype, device=sums.device)[:, :-1]
        change[-2:, -1] = change.new_tensor([-times, 1])
        return (change.T @ sums @ change)[None]

    plain = less_deep(0)
    means = centred(plain)[1]
    branches = [with_intercept(torch.zeros_like(means[..., :-1]), means)]
    if dictionary.curves:
        lines = dictionary.lines()
        breaks = lines + dictionary.breaks()
        branches += [
            Relevance(lines, unit_weight).solve(plain),
            Relevance(lines + dictionary.bends(), unit_weight).solve(plain),
            fit_sparse(plain, breaks, unit_weight),
        ]
        if deep:  # It rounds off sharp edges, and this puts them back.
            branches.append(fit_sparse(less_deep(1), breaks, unit_weight, effects=6))
    return torch.cat(branches).permute(1, 2, 0).contiguous()
