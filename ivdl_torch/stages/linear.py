"""The columns from which OLS and 2SLS follow, for each contrast.

By Frisch, Waugh and Lovell, both are ratios of the means of products of residuals.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ivdl_torch.design import Design
from ivdl_torch.design.partialling import RANK_TOLERANCE, partial_out, roles
from ivdl_torch.inference.comparison import linear_moments
from ivdl_torch.inference.moments import Moments
from ivdl_torch.rows import Block, Rows, read


def linear_sums(rows: Rows, design: Design) -> list[tuple[Moments, int]]:
    """For each contrast, what OLS and 2SLS follow from."""
    frames, rank = linear_frames(rows, design)
    by_block = ([linear_moments(frame) for frame in each] for each in frames)
    return [(rows.summed(each), rank) for each in zip(*by_block, strict=True)]


def linear_frames(rows: Rows, design: Design) -> tuple[Iterator[list[pd.DataFrame]], int]:
    """For each of this rank's blocks a frame per contrast, and the number of other coefficients.

    A frame has the roles ``y``, ``a`` and ``z``, the instruments ``ols`` and ``2sls``, the net
    treatment ``net_a``, and for each instrument the outcome net of all else, such as ``ols_y``.
    """
    treatment, outcome, count = design.treatment, design.outcome, design.treatment.n_contrasts
    given_roles = roles(treatment)
    net = partial_out(rows, design.absorbing, given_roles)
    first_stage = design.instrument.linear_first_stage(rows, design, net)

    def residuals(block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The net outcome and treatments, and the instruments of OLS and of 2SLS."""
        y, a, _ = np.split(net.residuals(block), [1, -1], axis=1)
        return y, a, np.stack([a, first_stage.residuals(block)])

    def products(block: Block) -> np.ndarray:
        y, a, instruments = residuals(block)
        return instruments.swapaxes(1, 2) * block["weight"].cpu().numpy() @ np.hstack([y, a])

    # Each treatment gets an instrument that moves no other, and an outcome without the others.
    mixes, others = np.ones((2, 1, 1)), np.zeros((2, 1, 1))
    if count > 1:
        sums = rows.summed(map(products, rows))
        mixes = np.linalg.pinv(sums[..., 1:], RANK_TOLERANCE)
        mixes[1] *= 1 if first_stage.rank >= count else np.nan  # Too few lines to tell arms.
        others = mixes @ sums[..., :1] * (1 - np.eye(count))

    def frames(block: Block) -> list[pd.DataFrame]:
        given, (y, a, instruments) = given_roles(block), residuals(block)
        shared = {"y": given[:, 0] * outcome.scale + outcome.center, "z": given[:, -1]}
        carried = [name for name in design.weights.sampling if name in block]
        shared |= {name: read(block, name).cpu().numpy() for name in ["weight", *carried]}
        columns = {"a": given[:, 1:-1] * treatment.scale + treatment.center}
        columns["net_a"] = a * treatment.scale
        for place, name in enumerate(("ols", "2sls")):
            columns[name] = instruments[place] @ mixes[place].T
            columns[f"{name}_y"] = (y - a @ others[place]) * outcome.scale
        by_contrast = ({k: v[:, place] for k, v in columns.items()} for place in range(count))
        return [pd.DataFrame(shared | own) for own in by_contrast]

    return map(frames, rows), net.rank + count - 1
