"""The first stage of 2SLS for a general instrument: linear in its numbers and indicators."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ivdl_torch.design.first_stage.centring import Determined
from ivdl_torch.design.partialling import Partialled, partial_out, roles
from ivdl_torch.rows import Block, Category, Rows
from ivdl_torch.rows.columns import changed
from ivdl_torch.study.encoding import Encoder

if TYPE_CHECKING:
    from ivdl_torch.design.resolved import Design

NO_SHARE = 1e-11  # Of the treatment's variance. A first stage that explains less is rounding.


def linear_first_stage(
    rows: Rows, encoder: Encoder, design: "Design", net: Partialled
) -> Partialled:
    """What the instrument adds to the treatments' linear fit, and the number of its own terms."""

    def features(block: Block) -> Tensor:
        return torch.cat([block["features"], block["instruments"]], dim=1)

    width = rows.sample.shape[1]
    labels = [Category(width + start, *sizes) for start, *sizes in encoder.categories]
    wide = rows.reading(features, [*rows.categories, *labels])
    unmoved = partial_out(wide, design.absorbing, roles(design.treatment))

    def moved(block: Block) -> np.ndarray:
        rest = unmoved.residuals(changed(block, {"features": features(block)}))
        return (net.residuals(block) - rest)[:, 1:-1]

    def squares(block: Block) -> np.ndarray:
        treatments = net.residuals(block)[:, 1:-1]
        products = np.stack([moved(block), treatments]) * treatments
        return products.sum(2) @ block["weight"].cpu().numpy()

    explained, whole = rows.summed(map(squares, rows))
    if unmoved.rank <= net.rank or explained <= NO_SHARE * whole:
        raise Determined.of(design.schema.names["instrument"])
    return Partialled(moved, unmoved.rank - net.rank)
