"""Whom to treat, and what that gains."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.tree import DecisionTreeClassifier

from ivdl_torch.inference.estimates import Estimate, percent
from ivdl_torch.inference.heterogeneity import Ranks
from ivdl_torch.inference.moments import average, effect_allowance, mean_allowance
from ivdl_torch.inference.scored import Scored
from ivdl_torch.policy.costs import by_lot, check_budget, treated_shares
from ivdl_torch.policy.trees import Halves, Path, Tree, assign, read_paths
from ivdl_torch.settings import direction
from ivdl_torch.study.labels import Labels


@dataclass(frozen=True)
class Policy:
    """The rule that treats where the predicted effect is above a threshold.

    Attributes:
        threshold: The cost, or more under a budget. ``recommend(X, cost=threshold)`` is the rule,
            but for ties. With a cost for each row, it is what a budget adds to that.
        share: The share of rows that it treats.
        over_no_one: Its gain per row, net of the cost, over treating no one.
        over_everyone: Likewise over treating everyone.
        tied_share: The share of the rows right at the threshold that it treats, by lot.
        treated: Whether it treats each row of ``scores_``, with that lot drawn.
    """

    threshold: float
    share: float
    over_no_one: Estimate
    over_everyone: Estimate
    tied_share: float = 0.0
    treated: pd.Series | None = field(default=None, repr=False, compare=False)


@dataclass(frozen=True, repr=False, eq=False)
class PolicyTree(Tree):
    """A tree whose leaves say whether to ``treat``. The other attributes are as in `Policy`.

    A budget may reach only a ``treated_share`` of one leaf, whose rows are then drawn by lot.
    """

    share: float
    over_no_one: Estimate
    over_everyone: Estimate
    _labels: Labels
    _budget: float = 1.0

    @property
    def best(self) -> str:
        """Which measured best, of ``"this rule"``, ``"everyone"`` and ``"no one"``."""
        shortfalls = {"no one": self.over_no_one.value, "everyone": self.over_everyone.value}
        if self._budget < 1:
            del shortfalls["everyone"]
        simple = min(shortfalls, key=lambda name: shortfalls[name])
        return "this rule" if shortfalls[simple] > 0 else simple

    def recommend(self, X: Any, random_state: int | None = None) -> np.ndarray:
        """The treatment for each row of ``X``, in the user's own labels. The seed is any lot's."""
        shares = self.leaves.get("treated_share", self.leaves["treat"])
        return self._labels.decode(by_lot(shares.to_numpy(float)[self.leaf(X)], random_state))

    def __repr__(self) -> str:
        return (
            f"{super().__repr__()}\n\nTreats {percent(self.share)} of rows.\n"
            f"Gain over treating no one: {self.over_no_one}\n"
            f"Gain over treating everyone: {self.over_everyone}\n"
            f"Best as measured: {'' if self.best == 'this rule' else 'treating '}{self.best}."
        )

    def _verdict(self, leaf: pd.Series) -> str:
        share = leaf.get("treated_share", leaf["treat"])
        action = {0: "do not treat", 1: "treat"}.get(share) or f"treat {percent(share)}, by lot"
        return f"{action}; {super()._verdict(leaf)}"


def threshold_policy(
    scored: Scored,
    predict: Callable[..., np.ndarray],
    cost: float | np.ndarray,
    budget: float | None,
    better: str,
) -> Policy:
    """The rule on what the model predicts, judged by the same rule on out-of-fold predictions."""
    budget, scores = check_budget(budget), scored.gains(better)
    weight, net = scores["weight"].to_numpy(float), scores["effect"].to_numpy() - cost
    treat = (net > 0) * (Ranks.of(scores.assign(effect=net)).in_top(budget) if budget < 1 else 1.0)
    # Folds share data, so the part of the variance that is due to the choice of rows counts twice.
    choice, score = (
        column - average(scores, column).value
        for column in (treat, scores["effect_score"].to_numpy() - cost)
    )
    shared = average(scores, choice * score).stderr
    one, other = (
        replace(g, stderr=math.hypot(g.stderr, shared)) for g in gains(scores, treat, cost)
    )

    usual = 0.0 if np.ndim(cost) else float(cost)
    gain = direction(better) * predict(scored.covariates) - (cost - usual)
    shares = treated_shares(gain - usual, weight, budget)
    threshold, tied = float(gain[shares < 1].max(initial=usual)), shares[shares < 1].max(initial=0)
    treated = pd.Series(by_lot(shares, 0, weight), scores.index, name="treated")
    return Policy(threshold, average(scores, shares).value, one, other, float(tied), treated)


def gains(scores: pd.DataFrame, treat: np.ndarray, cost: Any) -> tuple[Estimate, Estimate]:
    """A rule's gain over treating no one, and over treating everyone."""
    net = scores["effect_score"].to_numpy() - cost

    def gain(change: np.ndarray) -> Estimate:
        allowance = mean_allowance(scores, change * effect_allowance(scores))
        return average(scores, change * net).allowing(allowance)

    return gain(1.0 * treat), gain(treat - 1.0)


def policy_tree(
    halves: Halves,
    labels: Labels,
    cost: float | np.ndarray,
    budget: float | None,
    limits: dict[str, Any],
    alpha: float,
    better: str,
) -> PolicyTree:
    """A tree that classifies rows by whether they gain, and counts each by what is at stake.

    A budget raises the bar until it is met, and then goes to the leaves that gain most.
    """
    budget, sign = check_budget(budget), direction(better)
    features, net = replace(halves, effect=sign * halves.effect - cost).sample()
    stake = net - max(np.quantile(net, 1 - budget), 0) * (budget < 1)
    paths: list[Path] = [()]
    if features.size and net.max() > 0 and stake.min() <= 0 <= stake.max():
        # Rows that are tied at the bar go with whichever side is empty.
        is_worth = stake > 0 if stake.max() > 0 else stake == 0
        weights = np.abs(stake) + 1e-9 * (1 + np.abs(stake).max())
        learner = DecisionTreeClassifier(**limits).fit(features, is_worth, sample_weight=weights)
        paths = list(read_paths(learner.tree_, features, halves.encoder))
    leaf = assign(paths, features)
    means = np.bincount(leaf, net, len(paths)) / np.bincount(leaf, minlength=len(paths)).clip(1)
    sizes = np.bincount(assign(paths, halves.features), halves.scores["weight"], len(paths))
    decisions = prune(dict(zip(paths, treated_shares(means, sizes, budget).tolist(), strict=True)))
    paths, treat = list(decisions), np.array(list(decisions.values()))
    leaves = halves.leaves(paths, alpha).assign(treat=treat > 0, treated_share=treat)
    held_out = ~halves.chose
    scores = halves.scores.assign(effect_score=sign * halves.scores["effect_score"] - cost)
    both = gains(scores[held_out], treat[assign(paths, halves.features[held_out])], 0)
    share = float(leaves["share"] @ treat)
    return PolicyTree(leaves, paths, halves.encoder, share, *both, labels, budget)


def prune(decisions: dict[Path, float]) -> dict[Path, float]:
    """Cut each path where no further question changes the decision."""

    def settled(start: Path) -> bool:
        return len({treat for path, treat in decisions.items() if path[: len(start)] == start}) == 1

    return {
        next(path[:depth] for depth in range(len(path) + 1) if settled(path[:depth])): treat
        for path, treat in decisions.items()
    }
