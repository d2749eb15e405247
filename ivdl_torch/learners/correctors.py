"""Cells and then trees, which learn what a grown network left of each nuisance head."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

from ivdl_torch.learners.boosting import fit_trees
from ivdl_torch.learners.closed_form.cells import fit_cells, likeliest_cells
from ivdl_torch.learners.fit import all_outputs
from ivdl_torch.learners.logits import Logits, is_logit, regression
from ivdl_torch.learners.neural.modules import HEADS, OUTPUTS, own_arm
from ivdl_torch.learners.sample import Sample
from ivdl_torch.learners.sums import newton_step
from ivdl_torch.rows import Block, Columns, Rows


class BothValues(nn.Module):
    """A head's shared part and contrast, from trees that read the instrument as a last feature."""

    def __init__(self, head: str, trees: nn.Module) -> None:
        super().__init__()
        self.first, self.trees = HEADS[head][1], trees

    def forward(self, features: Tensor) -> Tensor:
        low, high = (self.trees(nn.functional.pad(features, (0, 1), value=z)) for z in (0, 1))
        outputs = torch.cat([high + low, high - low], dim=2) / 2
        return nn.functional.pad(outputs, (self.first, OUTPUTS - self.first - 2))


@torch.no_grad()
def corrected(network: nn.Module, rows: Rows, heads: Sequence[str], seed: int) -> Logits:
    def predictions(block: Block) -> Columns:
        outputs = all_outputs(network, block).unbind()
        by_head = [own_arm(outputs, block["instrument"], head).T for head in heads]
        return {"target": torch.stack(by_head, dim=1)}

    def start(head: str, block: Block) -> Tensor:
        """Shape ``(members, rows)``: the head so far."""
        value = kept(block, "target")[:, heads.index(head)].T
        cell_effects = effects.get(head)
        return value if cell_effects is None else value + all_outputs(cell_effects, block)[0]

    def held_out_errors(block: Block) -> Tensor:
        """Of π and μ, since cells bias an average only where both miss them."""
        errors = []
        for head in [head for head in heads if head != "uptake"] or heads:
            own = start(head, block).gather(0, block["fold"][None].long())[0]
            errors.append(newton_step(own, block[HEADS[head][0]].float(), is_logit(block, head))[0])
        return torch.stack(errors, dim=1)

    def fit_own_trees(head: str) -> nn.Module | None:
        """What the network missed of π has passed into the other heads' contrasts.

        Trees that could not undo that would learn the instrument's own noise from it.
        """
        given = partial(start, head), seed, is_logit(rows.first, head)
        if head == "propensity":
            return fit_trees(regression(rows, head), *given)
        trees = fit_trees(regression(with_instrument, head), *given)
        return None if trees is None else BothValues(head, trees)

    effects: dict[str, nn.Module | None] = {}
    with rows.aside(predictions) as kept:
        sample = Sample.of(rows, held_out_errors)
        if sample and (cells := rows.agree(likeliest_cells(sample, sample.values))):
            for head in heads:
                given = regression(rows, head), partial(start, head)
                effects[head] = fit_cells(*given, cells, is_logit(rows.first, head))
        with_instrument = rows.reading(
            lambda b: torch.cat([b["features"], b["instrument"][:, None]], dim=1), rows.categories
        )
        return Logits(Logits(network, effects), {head: fit_own_trees(head) for head in heads})
