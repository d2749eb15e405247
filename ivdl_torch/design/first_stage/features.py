"""A general instrument's features, less what the covariates and strata say of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ivdl_torch.design.absorbing import ROUNDING
from ivdl_torch.design.first_stage.centring import Determined
from ivdl_torch.design.residuals import kept, residuals
from ivdl_torch.design.weights import POPULATION
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.probes import has_pattern
from ivdl_torch.rows import Block, Category, Rows, Values

if TYPE_CHECKING:
    from ivdl_torch.design.resolved import Design

# With these shares of its variance left by the covariates, an instrument is their models' error:
# surely, or if that still shows a pattern.
NOTHING_LEFT, LITTLE_LEFT = 0.001, 0.01
MOST_PROBED = 12  # With more of the instrument's features, each one's mean gets only a quick fit.


@contextmanager
def with_instruments(
    rows: Rows, design: "Design", training: Training
) -> Iterator[tuple[Rows, int]]:
    """The features that `fit_first_stage` reads, and how many of the instrument's are plain."""
    encoder, absorbing = design.schema.instruments, design.absorbing
    assert encoder is not None
    numbered = {start: rare for start, _, rare in encoder.categories}
    plain = [place for place in range(encoder.width) if place not in numbered]
    kinds = {part.name: part.kind for part in encoder.parts}

    def net_of(place: int) -> Values:
        scale = absorbing.unit_scale(rows, lambda block: block["instruments"][:, place])

        def given(block: Block) -> Tensor:
            return scale * block["instruments"][:, place]

        name, stage = encoder.sources[place], training.at(f"mean of {encoder.feature_names[place]}")
        net = residuals(rows, absorbing, given, stage if len(plain) <= MOST_PROBED else None)
        if kinds[name] != "category" and is_spent(rows, net, absorbing.demeaned(rows, given)):
            raise Determined.of(name)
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
    left = POPULATION.mean(rows, lambda block: net(block).square())
    variance = POPULATION.mean(rows, lambda block: whole(block).square())
    if left < NOTHING_LEFT * variance + ROUNDING:
        return True
    errors = rows.regression(lambda block: {"target": net(block) / left**0.5})
    return left < LITTLE_LEFT * variance and has_pattern(errors, lambda b: b["target"][:, None])
