"""Whom to treat, and what that gains."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.tree import DecisionTreeClassifier

from ivdl_torch.inference.estimates import Estimate, percent
from ivdl_torch.inference.heterogeneity import Ranks
from ivdl_torch.inference.moments import average, effect_allowance, mean_allowance, quantiles
from ivdl_torch.inference.scored import Scored
from ivdl_torch.policy.trees import Halves, Path, Tree, assign, read_paths
from ivdl_torch.settings import check_number, direction
from ivdl_torch.study.labels import Labels


@dataclass(frozen=True)
class Policy:
    """The rule that treats where the predicted effect is above a threshold.

    Attributes:
        threshold: The cost, or more under a budget. ``recommend(X, cost=threshold)`` is the rule.
        share: The share of rows that it treats.
        over_no_one: Its gain per row, net of the cost, over treating no one.
        over_everyone: Likewise over treating everyone.
    """

    threshold: float
    share: float
    over_no_one: Estimate
    over_everyone: Estimate


@dataclass(frozen=True, repr=False, eq=False)
class PolicyTree(Tree):
    """A tree whose leaves say whether to ``treat``. The other attributes are as in `Policy`."""

    share: float
    over_no_one: Estimate
    over_everyone: Estimate
    _labels: Labels

    @property
    def best(self) -> str:
        """Which measured best, of ``"this rule"``, ``"everyone"`` and ``"no one"``."""
        shortfalls = {"no one": self.over_no_one.value, "everyone": self.over_everyone.value}
        simple = min(shortfalls, key=lambda name: shortfalls[name])
        return "this rule" if shortfalls[simple] > 0 else simple

    def recommend(self, X: Any) -> np.ndarray:
        """The treatment for each row of ``X``, in the user's own labels."""
        return self._labels.decode(self.leaves["treat"].to_numpy()[self.leaf(X)])

    def __repr__(self) -> str:
        return (
            f"{super().__repr__()}\n\nTreats {percent(self.share)} of rows.\n"
            f"Gain over treating no one: {self.over_no_one}\n"
            f"Gain over treating everyone: {self.over_everyone}\n"
            f"Best as measured: {'' if self.best == 'this rule' else 'treating '}{self.best}."
        )

    def _verdict(self, leaf: pd.Series) -> str:
        return f"{'treat' if leaf['treat'] else 'do not treat'}; {super()._verdict(leaf)}"


def threshold_policy(
    scored: Scored,
    predict: Callable[..., np.ndarray],
    cost: float,
    budget: float | None,
    better: str,
) -> Policy:
    """The rule on what the model predicts, judged by the same rule on out-of-fold predictions."""
    check_number("cost", cost, -math.inf, math.inf)
    scores, effect = scored.gains(better), direction(better) * predict(scored.covariates)
    threshold, treat = float(cost), scores["effect"].to_numpy() > cost
    if budget is not None and budget != 1:
        check_number("budget, a share of the rows,", budget, 0, 1)
        threshold = max(threshold, float(quantiles(scores, effect, 1 - budget - 1e-12)))
        treat &= Ranks.of(scores).end <= budget + 1e-12
    # Folds share data, so the part of the variance that is due to the choice of rows counts twice.
    choice, score = (
        column - average(scores, column).value
        for column in (treat, scores["effect_score"].to_numpy())
    )
    shared = average(scores, choice * score).stderr
    both = (replace(g, stderr=math.hypot(g.stderr, shared)) for g in gains(scores, treat, cost))
    return Policy(threshold, average(scores, effect > threshold).value, *both)


def gains(scores: pd.DataFrame, treat: np.ndarray, cost: float) -> tuple[Estimate, Estimate]:
    """A rule's gain over treating no one, and over treating everyone."""
    net = scores["effect_score"].to_numpy() - cost

    def gain(change: np.ndarray) -> Estimate:
        allowance = mean_allowance(scores, change * effect_allowance(scores))
        return average(scores, change * net).allowing(allowance)

    return gain(1.0 * treat), gain(treat - 1.0)


def policy_tree(
    halves: Halves, labels: Labels, cost: float, limits: dict[str, Any], alpha: float, better: str
) -> PolicyTree:
    """A tree that classifies rows by whether they gain, and counts each by what is at stake."""
    check_number("cost", cost, -math.inf, math.inf)
    features, effect = halves.sample()
    sign = direction(better)
    net = sign * effect - cost
    paths: list[Path] = [()]
    if features.size and net.min() < 0 < net.max():
        learner = DecisionTreeClassifier(**limits).fit(features, net > 0, sample_weight=np.abs(net))
        paths = list(read_paths(learner.tree_, features, halves.encoder))
    worthwhile = np.bincount(assign(paths, features), net, len(paths)) > 0
    decisions = prune(dict(zip(paths, worthwhile.tolist(), strict=True)))
    paths, treat = list(decisions), np.array(list(decisions.values()))
    leaves = halves.leaves(paths, alpha).assign(treat=treat)
    held_out = ~halves.chose
    scores = halves.scores[held_out].assign(effect_score=lambda rows: sign * rows["effect_score"])
    both = gains(scores, treat[assign(paths, halves.features[held_out])], cost)
    return PolicyTree(leaves, paths, halves.encoder, float(leaves["share"] @ treat), *both, labels)


def prune(decisions: dict[Path, bool]) -> dict[Path, bool]:
    """Cut each path where no further question changes the decision."""

    def settled(start: Path) -> bool:
        return len({treat for path, treat in decisions.items() if path[: len(start)] == start}) == 1

    return {
        next(path[:depth] for depth in range(len(path) + 1) if settled(path[:depth])): treat
        for path, treat in decisions.items()
    }
