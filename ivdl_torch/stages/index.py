"""Learn which way, and how hard, a general instrument pushed each row.

The index t is the treatment's mean given x and z, and the push g is t less its mean given x. A
row's own treatment must reach neither, so the folds are one-way. Where those leave the push noisy,
it is averaged over several sets of them.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ivdl_torch.learners.auto import fit_auto
from ivdl_torch.learners.first_stage import fit_first_stage
from ivdl_torch.learners.fit import every_member, store_out_of_fold
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.probes import has_pattern
from ivdl_torch.learners.sums import evidence
from ivdl_torch.rows import Block, Category, Columns, Rows, assign_folds, read
from ivdl_torch.rows.columns import Indexed
from ivdl_torch.settings import Settings
from ivdl_torch.stages.cells import seen_by_strength
from ivdl_torch.stages.centring import determined, store_push
from ivdl_torch.stages.one_way import deal_one_way
from ivdl_torch.stages.residuals import Values, kept, less_means, residuals
from ivdl_torch.stages.splits import STRONG
from ivdl_torch.study.inputs import describe
from ivdl_torch.study.schema import Schema

# With these shares of its variance left by the covariates, an instrument is their models' error:
# surely, or if that still shows a pattern.
NOTHING_LEFT, LITTLE_LEFT = 0.001, 0.01
MOST_PROBED = 12  # With more of the instrument's features, each one's mean gets only a quick fit.
MOST_DISPERSION = 100.0  # More would let a few rows take all the weight from their neighbours.
# A push that is weak, or agrees less with one from other rows, is learnt so many times if cheap.
STEADY, NOISY_REPEATS, CHEAP_ROWS = 0.9, 4, 100_000


def learn_index(
    loaded: Rows[Block], settings: Settings, schema: Schema, training: Training
) -> Rows[Indexed]:
    rows, found = deal_one_way(loaded, schema, training.seed), []
    differ: list[bool] = []
    with ExitStack() as stack:
        joint, plain = stack.enter_context(with_instruments(rows, schema, training))

        def draws(arm: int, surprise: Values, training: Training) -> Iterator[Values]:
            """A push and its size from each set of folds."""
            regression = joint.regression(lambda block: {"target": surprise(block)})
            count, drawn, has_network, small = 1, 0, True, None
            while drawn < count:
                own = training.at(f"{training.stage} {drawn + 1}") if drawn else training
                deal_one_way(loaded, schema, own.seed)
                given = rows.sample.shape[1], plain, own if has_network else None
                members, has_network = fit_first_stage(regression, *given)
                with kept(joint, partial(every_member, members)) as indices:
                    agreement, small = store_push(rows, schema, indices, surprise, own, small)
                differ.append(small)
                strength = (
                    evidence(rows, lambda block: read(block, "pushes") * surprise(block)) ** 2
                )
                is_noisy = agreement < STEADY or strength < STRONG
                is_noisy &= not has_network and rows.count <= CHEAP_ROWS
                count = rows.agree(settings.repeats or max(count, NOISY_REPEATS * is_noisy))
                drawn += 1
                yield stack.enter_context(
                    kept(rows, lambda b: torch.stack([b["pushes"], b["push_sizes"]], 1))
                )

        for arm in range(schema.n_effects):
            own = training.at(f"index of arm {arm + 1}") if arm else training
            surprise = residuals(rows, schema, partial(taken, arm), own.at("mean treatment"))
            surprise = stack.enter_context(kept(rows, surprise))
            found.append(averaged(rows, list(draws(arm, surprise, own)), surprise))

        def columns(block: Block) -> Columns:
            push, size, spread, surprise = torch.stack([each(block) for each in found], dim=2)
            return {"pushes": push, "push_sizes": size, "spreads": spread, "surprises": surprise}

        rows.store(lambda block: {name: each.clone() for name, each in columns(block).items()})
        rows.store(
            lambda block: {"cells_differ": torch.full_like(block["instrument"], any(differ))}
        )
    return loaded.gaining(Indexed)


def averaged(rows: Rows, draws: list[Values], surprise: Values) -> Values:
    """One effect's columns of `Indexed`, ``(4, rows)``."""

    def unscaled(block: Block) -> Tensor:
        push, size = torch.stack([draw(block) for draw in draws]).unbind(2)
        return torch.stack([push.mean(0), size.mean(0), push.var(0, correction=0)])

    scale = rows.mean(lambda block: unscaled(block)[0].abs())
    scales = rows.sample.new_tensor([scale, 1, scale**2])[:, None]
    return lambda block: torch.cat([unscaled(block) / scales, surprise(block)[None]])


def taken(arm: int, block: Block) -> Tensor:
    return (block["arm"] == arm + 1 if "arm" in block else block["treatment"]).float()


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

        stage = training.at(f"mean of {encoder.feature_names[place]}")
        net = residuals(rows, schema, given, stage if len(plain) <= MOST_PROBED else None)
        name, within = encoder.sources[place], less_means(rows, schema, given)
        left, whole = (rows.mean(lambda b, each=each: each(b) ** 2) for each in (net, within))  # type: ignore[misc]
        if kinds[name] != "category" and not left > LITTLE_LEFT * whole + 1e-10:
            errors = rows.regression(lambda block: {"target": net(block) / (left**0.5 or 1)})
            if left < NOTHING_LEFT * whole + 1e-10 or has_pattern(
                errors, lambda b: b["target"][:, None]
            ):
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


def take_sides(
    rows: Rows[Indexed], arm: int, push: Values, schema: Schema, training: Training
) -> None:
    """Store the side and the tilt of a push that is of about unit size at every x."""
    rows.store(lambda block: {"instrument": push(block) > 0, "tilt": push(block).abs()})
    rows.store(lambda block: {"surprise": block["surprises"][:, arm].contiguous()})
    assign_folds(rows, training.seed, balanced=False)
    squares = seen_by_strength(rows, schema).regression(
        lambda block: {"target": block["tilt"].square()}
    )
    store_out_of_fold(squares, "dispersion", fit_auto(squares).members, (1, MOST_DISPERSION))
