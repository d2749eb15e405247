"""Look for confounding that the nuisances left behind.

The LATE's bias is the mean product of the errors in π and in μ. Two things give it away: a pattern
in the covariates that runs through both residuals, and a LATE that shifts on rows that the models
have seen, where their errors are smaller.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ivdl_torch import functional
from ivdl_torch.learners.probes import Guess, Probe, Sample, probes, relevance_to
from ivdl_torch.rows import Rows
from ivdl_torch.rows.columns import CrossFitted, changed
from ivdl_torch.stages.average import stored_average
from ivdl_torch.stages.sides import Sides, side_residuals

# A sign counts once it is this many of its own standard errors from zero,
CLEAR = 3.5
# and implies a bias of so many of the LATE's. A probe sees a small part of a bias, a shift most.
LEAST_PATTERN, LEAST_SHIFT = 0.5, 2.5
# A fainter sign of any size is worth a larger network, which costs only time.
FAINT = 2.5
# Columns are named by shuffling each of so many candidates.
MOST_CANDIDATES, MOST_NAMED = 24, 5


@dataclass(frozen=True)
class Sign:
    """The ``bias`` that a ``probe``'s guess implies, or with no probe the shift on seen rows.

    ``statistic`` says how clear it is. ``explained`` is the share of the variance of the outcome's
    residual that the guess clearly accounts for.
    """

    bias: float
    statistic: float
    probe: Probe | None = None
    explained: float = 0.0

    @property
    def found(self) -> bool:
        least = LEAST_SHIFT if self.probe is None else LEAST_PATTERN
        return self.statistic > CLEAR and abs(self.bias) > least


@dataclass(frozen=True)
class Leftover:
    """The signs in a sample of residuals. ``relevance`` is that of each feature to π."""

    sample: Sample
    signs: list[Sign]
    relevance: np.ndarray

    @property
    def worst(self) -> Sign:
        return max(self.signs, key=lambda sign: (sign.found, abs(sign.bias)))

    @property
    def is_suspect(self) -> bool:
        return any(sign.statistic > FAINT for sign in self.signs)

    @property
    def explained(self) -> float:
        return max(sign.explained for sign in self.signs)


def examine(
    rows: Rows[CrossFitted], seen: Callable[[CrossFitted], CrossFitted] = lambda block: block
) -> Leftover | None:
    """Probe the residuals of the stored nuisance values, if there is anything to probe.

    ``seen`` gives the block with the values of the members that trained on each row instead.
    """
    if not rows.sample.shape[1]:
        return None
    mean = stored_average(rows)

    def residuals(block: CrossFitted) -> Tensor:
        (outcome, treatment), sides, both = side_residuals(block), Sides.of(block), seen(block)
        only_propensity = changed(block, {"propensity": both["propensity"]})
        versions = both, only_propensity, changed(both, {"propensity": block["propensity"]})
        shifts = [mean.influence(block) - mean.influence(each) for each in versions]
        errors = outcome - mean.late * treatment, functional.signed(sides.side, sides.weight)
        return torch.stack([*errors, block["raw_propensity"], *shifts], dim=1)

    sample = Sample.of(rows, residuals)
    if sample is None or not mean.stderr > 0:
        return None
    propensity, shift, *halves = sample.values[:, 2:].T
    relevance = relevance_to(sample, propensity)
    # Confounding shifts the LATE through either model. A row's own noise goes mostly through one.
    size = min(sample.mean(shift), *(2 * sample.mean(half) for half in halves), key=abs)
    signs = [Sign(size / mean.stderr, abs(sample.score(shift)))]
    tried = list(probes(sample, rows.categories, relevance))
    for probe, guesses in zip(tried, sample.guesses(tried, sample.values[:, :2]), strict=True):
        signs.append(pattern(sample, probe, guesses.T, mean.stderr))
    return Leftover(sample, signs, relevance)


def pattern(sample: Sample, probe: Probe, guesses: np.ndarray, stderr: float) -> Sign:
    outcome, instrument = sample.values[:, :2].T
    # A guess that follows one residual alone shows a wrong model, which the other makes up for.
    statistic = max(
        min(abs(sample.score(each * outcome)), abs(sample.score(each * instrument)))
        for each in guesses
    )
    explained = 0.0
    if sample.score(guesses[0] * outcome) > 2 * CLEAR:
        spreads = sample.mean(guesses[0] ** 2) * sample.mean(outcome**2)
        explained = sample.mean(guesses[0] * outcome) ** 2 / spreads
    return Sign(sample.mean(guesses[0] * instrument) / stderr, statistic, probe, explained)


def describe(leftover: Leftover | None, sources: Sequence[str]) -> dict[str, Any]:
    """The summary's ``leftover_confounding``. ``sources`` name the column behind each feature."""
    worst = Sign(0.0, 0.0) if leftover is None else leftover.worst
    is_found = leftover is not None and worst.found
    return {
        "found": is_found,
        "bias": abs(worst.bias),
        "statistic": worst.statistic,
        "columns": involved(leftover, np.array(sources, object)) if leftover and is_found else [],
        "rows": 0 if leftover is None else len(leftover.sample.weight),
    }


def involved(leftover: Leftover, sources: np.ndarray) -> list[str]:
    """The columns that the clearest pattern needs, or else those that the instrument follows."""
    relevance = leftover.relevance / (leftover.relevance.sum() or 1)
    weights = {name: relevance[sources == name].sum() for name in dict.fromkeys(sources)}
    found = [sign for sign in leftover.signs if sign.probe and sign.found]
    if found and (probe := max(found, key=lambda sign: sign.statistic).probe):
        guess = leftover.sample.learn(probe, leftover.sample.values[:, :2])
        weights = shuffling_losses(leftover.sample, guess, relevance, sources)
    first, *others = sorted(weights, key=lambda name: -weights[name])[:MOST_NAMED]
    return [first, *(name for name in others if weights[name] > abs(weights[first]) / 4)]


def shuffling_losses(
    sample: Sample, guess: Guess, relevance: np.ndarray, sources: np.ndarray
) -> dict[str, float]:
    """How much of a pattern is hidden by shuffling each of the likeliest columns."""
    order = np.random.default_rng(0).permutation(len(sample.weight))
    guesses, instrument = guess(sample.features)[:, 0], sample.values[:, 1]
    whole = sample.mean(guesses * instrument)

    def share_lost(name: str) -> float:
        features = sample.features.copy()
        features[:, sources == name] = features[:, sources == name][order]
        return 1 - sample.mean(guess(features)[:, 0] * instrument) / whole

    followed = relevance_to(sample, guesses)
    ranked = sources[np.argsort(-relevance - followed / (followed.sum() or 1))]
    return {name: share_lost(name) for name in list(dict.fromkeys(ranked))[:MOST_CANDIDATES]}
