"""Measure the second-order bias that the nuisances leave.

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
from ivdl_torch.design.late import Average, stored_average
from ivdl_torch.design.recentred import Recentred, nuisance_residuals
from ivdl_torch.design.weights import late_factor
from ivdl_torch.learners.probes import probes, relevance_to
from ivdl_torch.learners.sample import Guess, Probe, Sample
from ivdl_torch.rows import Rows
from ivdl_torch.rows.columns import CrossFitted, changed

# A sign counts once it is this many of its own standard errors from zero, and implies a bias of so
# many of the LATE's.
CLEAR, LEAST_BIAS = 3.5, 0.5
# Columns are named by shuffling each of so many candidates.
MOST_CANDIDATES, MOST_NAMED = 24, 5


@dataclass(frozen=True)
class Sign:
    """What a ``probe``'s guess shows, or with no probe the shift on seen rows.

    The mean of the ``terms`` is the bias in N, and ``bias`` is that in the LATE's standard errors.
    ``statistic`` says how clear it is. ``explained`` is the share of the variance of the outcome's
    residual that the guess clearly accounts for.
    """

    terms: np.ndarray
    bias: float
    statistic: float
    probe: Probe | None = None
    explained: float = 0.0

    @property
    def found(self) -> bool:
        return self.statistic > CLEAR and abs(self.bias) > LEAST_BIAS


@dataclass(frozen=True)
class BiasCheck:
    """The signs in a sample of residuals. ``relevance`` is that of each feature to π."""

    mean: Average
    sample: Sample
    shift: Sign
    patterns: list[Sign]
    relevance: np.ndarray

    @property
    def worst(self) -> Sign:
        return largest([self.shift, *self.patterns])

    @property
    def parts(self) -> list[Sign]:
        """The shift shows what the models learnt in part, and a pattern what they missed."""
        return [sign for sign in (self.shift, largest(self.patterns)) if sign.found]


def largest(signs: Sequence[Sign]) -> Sign:
    return max(signs, key=lambda sign: (sign.found, abs(sign.bias)))


def examine(
    rows: Rows[CrossFitted], seen: Callable[[CrossFitted], CrossFitted] = lambda block: block
) -> BiasCheck | None:
    """Probe the residuals of the stored nuisance values, if there is anything to probe.

    ``seen`` gives the block with the values of the members that trained on each row instead.
    """
    if not rows.sample.shape[1]:
        return None
    mean = stored_average(rows)

    def residuals(block: CrossFitted) -> Tensor:
        outcome, treatment = nuisance_residuals(block)
        instrument, both = Recentred.of(block), seen(block)
        only_propensity = changed(block, {"propensity": both["propensity"]})
        versions = both, only_propensity, changed(both, {"propensity": block["propensity"]})
        shifts = [mean.influence(block) - mean.influence(each) for each in versions]
        weight = instrument.weight * late_factor(block)
        errors = outcome - mean.late * treatment, functional.signed(instrument.sign, weight)
        return torch.stack([*errors, block["raw_propensity"], *shifts], dim=1)

    sample = Sample.of(rows, residuals)
    if sample is None or not mean.stderr > 0:
        return None
    propensity, shift, *halves = sample.values[:, 2:].T
    relevance = relevance_to(sample, propensity)
    # Confounding shifts the LATE through either model. A row's own noise goes mostly through one.
    whole = sample.mean(shift)
    size = min(whole, *(2 * sample.mean(half) for half in halves), key=abs)
    statistic = abs(sample.score(shift)) if size else 0.0  # A known π leaves it no size.
    moved = Sign(shift * size / (whole or 1), size / mean.stderr, statistic)
    errors = sample.values[:, :2]
    tried = list(probes(sample, errors, relevance))
    patterns = [
        pattern(sample, guesses.T, mean.stderr, probe)
        for probe, guesses in zip(tried, sample.guesses(tried, errors), strict=True)
    ]
    return BiasCheck(mean, sample, moved, patterns, relevance)


def pattern(sample: Sample, guesses: np.ndarray, stderr: float, probe: Probe | None = None) -> Sign:
    """From guesses of the outcome's residual, and perhaps of the instrument's, one in each row."""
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
    terms = guesses[0] * instrument
    return Sign(terms, sample.mean(terms) / stderr, statistic, probe, explained)


def describe(check: BiasCheck | None, sources: Sequence[str], is_corrected: bool) -> dict[str, Any]:
    """The summary's ``leftover_confounding``. ``sources`` name the column behind each feature."""
    if check is None:
        return {"found": False, "bias": 0.0, "statistic": 0.0, "columns": [], "rows": 0}
    worst = check.worst
    return {
        "found": worst.found and not is_corrected,
        "bias": abs(worst.bias),
        "statistic": worst.statistic,
        "columns": involved(check, np.array(sources, object)) if worst.found else [],
        "rows": len(check.sample.weight),
    }


def involved(check: BiasCheck, sources: np.ndarray) -> list[str]:
    """The columns that the clearest pattern needs, or else those that the instrument follows."""
    relevance = check.relevance / (check.relevance.sum() or 1)
    weights = {name: relevance[sources == name].sum() for name in dict.fromkeys(sources)}
    found = [sign for sign in check.patterns if sign.found]
    if found and (probe := max(found, key=lambda sign: sign.statistic).probe):
        guess = check.sample.learn(probe, check.sample.values[:, :2])
        weights = shuffling_losses(check.sample, guess, relevance, sources)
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
