"""The columns from which OLS and 2SLS follow, for each effect.

By Frisch, Waugh and Lovell, both are ratios of the means of products of residuals.
"""

from collections.abc import Iterator
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
import torch

from ivdl_torch.rows import Block, Category, Column, Rows, read
from ivdl_torch.stages.centring import determined
from ivdl_torch.stages.index import taken
from ivdl_torch.stages.partialling import RANK_TOLERANCE, partial_out
from ivdl_torch.study.inputs import describe
from ivdl_torch.study.schema import Schema

CARRIED: tuple[Column, ...] = ("weight", "cluster", "second_cluster", "copies")
NO_SHARE = 1e-11  # Of the treatment's variance. A first stage that explains less is rounding.


def linear_frames(rows: Rows, schema: Schema) -> tuple[Iterator[list[pd.DataFrame]], int]:
    """For each of this rank's blocks a frame per effect, and the number of other coefficients.

    A frame has the roles ``y``, ``a`` and ``z``, the instruments ``ols`` and ``2sls``, the net
    treatment ``net_a``, and for each instrument the outcome net of all else, such as ``ols_y``.
    """
    arms = range(schema.n_effects)

    def roles(block: Block) -> np.ndarray:
        columns = [block["outcome"], *(taken(arm, block) for arm in arms), block["instrument"]]
        return torch.stack([column.double() for column in columns], dim=1).cpu().numpy()

    net, rank = partial_out(rows, schema, roles)
    wide, wide_rank = rows, rank + 1
    if schema.instruments:
        wide = with_raw_instruments(rows, schema)
        unmoved, wide_rank = partial_out(wide, schema, roles)

    def residuals() -> Iterator[tuple[Block, np.ndarray, np.ndarray, np.ndarray]]:
        """The net outcome and treatments, and what the instrument moves of the latter."""
        for block, wide_block in zip(rows, wide, strict=True):
            y, a, z = np.split(net(block), [1, -1], axis=1)
            yield block, y, a, a - unmoved(wide_block)[:, 1:-1] if schema.instruments else z

    # Each treatment gets an instrument that moves no other, and an outcome without the others.
    mixes, others = np.ones((2, 1, 1)), np.zeros((2, 1, 1))
    if schema.instruments:
        own = (
            np.stack([a, z]).swapaxes(1, 2) * block["weight"].cpu().numpy() @ np.hstack([y, a])
            for block, y, a, z in residuals()
        )
        sums = reduce(add, rows.gather(reduce(add, own)))
        if wide_rank <= rank or np.trace(sums[1, :, 1:]) <= NO_SHARE * np.trace(sums[0, :, 1:]):
            raise determined(describe("instrument", schema.names["instrument"]))
        mixes = np.linalg.pinv(sums[..., 1:], RANK_TOLERANCE)
        mixes[1] *= 1 if wide_rank - rank >= len(arms) else np.nan  # Too few lines to tell arms.
        others = mixes @ sums[..., :1] * (1 - np.eye(len(arms)))

    def frames(block: Block, y: np.ndarray, a: np.ndarray, z: np.ndarray) -> list[pd.DataFrame]:
        given, scale, (center, unit) = roles(block), schema.outcome_scale, schema.dose or (0, 1)
        shared = {"y": given[:, 0] * scale + schema.outcome_center, "z": given[:, -1]}
        shared |= {name: read(block, name).cpu().numpy() for name in CARRIED if name in block}
        columns = {"a": given[:, 1:-1] * unit + center, "net_a": a * unit}
        for name, instruments, mix, slopes in zip(
            ("ols", "2sls"), (a, z), mixes, others, strict=True
        ):
            columns |= {name: instruments @ mix.T, f"{name}_y": (y - a @ slopes) * scale}
        return [pd.DataFrame(shared | {k: v[:, arm] for k, v in columns.items()}) for arm in arms]

    return (frames(*each) for each in residuals()), rank + len(arms) - 1


def with_raw_instruments(rows: Rows, schema: Schema) -> Rows:
    assert schema.instruments is not None
    width = rows.sample.shape[1]
    labels = [Category(width + start, *sizes) for start, *sizes in schema.instruments.categories]
    return rows.reading(
        lambda block: torch.cat([block["features"], block["instruments"]], dim=1),
        [*rows.categories, *labels],
    )
