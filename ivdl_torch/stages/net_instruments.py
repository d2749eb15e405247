"""A general instrument's features, less what the covariates and strata say of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.probes import has_pattern
from ivdl_torch.rows import Block, Category, Rows
from ivdl_torch.stages.centring import determined
from ivdl_torch.stages.residuals import Values, kept, less_means, residuals
from ivdl_torch.study.inputs import describe
from ivdl_torch.study.schema import Schema

# With these shares of its variance left by the covariates, an instrument is their models' error:
# surely, or if that still shows a pattern.
NOTHING_LEFT, LITTLE_LEFT = 0.001, 0.01
ROUNDING = 1e-10  # Of a feature of about unit variance.
MOST_PROBED = 12  # With more of the instrument's features, each one's mean gets only a quick fit.


@contextmanager
def with_instruments(rows: Rows, schema: Schema, training: Training) -> Iterator[tuple[Rows, int]]:
    """The features that `fit_first_stage` reads, and how many of the instrument's are plain."""
    encoder = schema.instruments
    assert encoder is not None
    numbered = {start: rare for start, _, rare in encoder.categories}
    plain = [place for place in range(encoder.width) if place not in numbered]
    kinds = {part.name: part.kind for part in encoder.parts}

    def net_of(place: int) -> Values:
        def given(block: Block) -> Tensor:
            return block["instruments"][:, place]

        name, stage = encoder.sources[place], training.at(f"mean of {encoder.feature_names[place]}")
        net = residuals(rows, schema, given, stage if len(plain) <= MOST_PROBED else None)
        if kinds[name] != "category" and is_spent(rows, net, less_means(rows, schema, given)):
            raise determined(describe("instrument", name))
        return net

    nets = [net_of(place) for place in plain]

    def own_features(block: Block) -> Tensor:
        raw = block["instruments"][:, [*plain, *numbered]]
        return torch.cat([*(net(block)[:, None] for net in nets), raw], dim=1)

    start = rows.sample.shape[1] + 2 * len(plain)
    labels = [Category(start + place, 0, rare) for place, rare in enumerate(numbered.values())]
    with kept(rows, own_features) as own:
        joint = rows.reading(
            lambda block: torch.cat([block["features"], own(block)], dim=1),
            [*rows.categories, *labels],
        )
        yield replace(joint, one_way=True), len(plain)


def is_spent(rows: Rows, net: Values, whole: Values) -> bool:
    left = rows.mean(lambda block: net(block).square())
    variance = rows.mean(lambda block: whole(block).square())
    if left < NOTHING_LEFT * variance + ROUNDING:
        return True
    errors = rows.regression(lambda block: {"target": net(block) / left**0.5})
    return left < LITTLE_LEFT * variance and has_pattern(errors, lambda b: b["target"][:, None])
