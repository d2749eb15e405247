"""Shallow trees whose splits one half of the rows chooses and whose leaves the other measures."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.tree import DecisionTreeRegressor

from ivdl_torch.inference.estimates import describe, percent
from ivdl_torch.inference.groups import ate_row
from ivdl_torch.inference.moments import draw_rows, sample_size
from ivdl_torch.settings import check_count, check_number
from ivdl_torch.study.encoding import Encoder
from ivdl_torch.study.features import NumberColumn

LEAST_GAIN = 0.01  # of the predictions' variance, for a split to be worth reading
SLACK = 50  # One in so many rows may cross a cut to make it a round number.


@dataclass(frozen=True)
class Condition:
    """That a feature is ``above`` a bound, or is not, and the parts of that in words."""

    feature: int
    bound: float
    above: bool
    name: str
    relation: str
    value: str
    or_missing: bool = False

    @property
    def text(self) -> str:
        words = filter(None, [self.name, self.relation, self.value])
        return " ".join(words) + " (or missing)" * self.or_missing

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of release 0.1.0 holds the words as one ``text``."""
        vars(self).update({"name": state.pop("text", ""), "relation": "", "value": ""} | state)


Path = tuple[Condition, ...]


@dataclass(frozen=True, repr=False, eq=False)
class Tree:
    """Subgroups that a few questions define. Print it to read it.

    Attributes:
        leaves: A row for each subgroup: its ``rule``, its ``share`` of everyone, and its average
            effect, measured on ``rows`` that did not choose the splits.
    """

    leaves: pd.DataFrame
    _paths: list[Path]
    _encoder: Encoder

    @property
    def columns(self) -> list[str]:
        """The covariates that the tree splits on, from the root down."""
        steps = sorted((depth, step.feature) for p in self._paths for depth, step in enumerate(p))
        return list(dict.fromkeys(self._encoder.sources[feature] for _, feature in steps))

    def labelled(self, labels: Mapping[str, str]) -> Self:
        """The same tree with other names for its columns in the rules."""
        paths = [tuple(replace(s, name=labels.get(s.name, s.name)) for s in p) for p in self._paths]
        words = pd.DataFrame(map(path_words, paths))
        return replace(self, leaves=self.leaves.assign(**words), _paths=paths)

    def leaf(self, X: Any) -> np.ndarray:
        """The leaf of each row of ``X``, as a position in ``leaves``."""
        return assign(self._paths, self._encoder.transform(X))

    def __repr__(self) -> str:
        lines, seen = [], set()
        for path, (_, leaf) in zip(self._paths, self.leaves.iterrows(), strict=True):
            for depth, step in enumerate(path):
                if path[: depth + 1] not in seen:
                    seen.add(path[: depth + 1])
                    lines.append("    " * depth + step.text)
            lines[-1:] = [f"{lines[-1] if path else leaf['rule']}: {self._verdict(leaf)}"]
        return "\n".join(lines)

    def _verdict(self, leaf: pd.Series) -> str:
        effect = describe(*leaf[["value", "stderr", "lower", "upper"]])
        return f"{percent(leaf['share'])} of rows, effect {effect}"


@dataclass(frozen=True)
class Halves:
    """A study split in two, with the ``effect`` predicted from the half that ``chose`` marks."""

    scores: pd.DataFrame
    features: np.ndarray
    encoder: Encoder
    chose: np.ndarray
    effect: np.ndarray

    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """Features and predicted effects of choosing rows, drawn so that they need no weights."""
        count = min(sample_size(self.encoder.width), 4 * len(self.chose))
        rows = draw_rows(self.scores["weight"].to_numpy() * self.chose, count)
        return self.features[rows], self.effect[rows].astype(float)

    def leaves(self, paths: list[Path], alpha: float) -> pd.DataFrame:
        leaf, weight = assign(paths, self.features), self.scores["weight"].to_numpy(float)
        table = []
        for place, path in enumerate(paths):
            held_out = self.scores[(leaf == place) & ~self.chose]
            size = {"rows": len(held_out), "share": weight @ (leaf == place) / weight.sum()}
            table.append(path_words(path) | size | ate_row(held_out, alpha))
        return pd.DataFrame(table).rename_axis("leaf")


def subgroup_tree(halves: Halves, limits: dict[str, Any], alpha: float) -> Tree:
    """The paper's subgroup analysis: a regression tree on the predicted effects."""
    features, effect = halves.sample()
    paths: list[Path] = [()]
    if features.size and effect.std() > 1e-6 * np.abs(effect).max():
        learner = DecisionTreeRegressor(min_impurity_decrease=LEAST_GAIN, **limits)
        learner.fit(features, (effect - effect.mean()) / effect.std())
        paths = list(read_paths(learner.tree_, features, halves.encoder))
    return Tree(halves.leaves(paths, alpha), paths, halves.encoder)


def tree_limits(depth: int, min_share: float) -> dict[str, Any]:
    """The settings of a scikit-learn tree."""
    check_count("depth", depth, 1, 8)
    check_number("min_share", min_share, 0, 0.5)
    return {"max_depth": depth, "min_samples_leaf": float(min_share), "random_state": 0}


def assign(paths: list[Path], features: np.ndarray) -> np.ndarray:
    leaf = np.zeros(len(features), np.intp)
    for place, path in enumerate(paths[1:], 1):
        met = [(features[:, step.feature] > step.bound) == step.above for step in path]
        leaf[np.all(met, axis=0)] = place
    return leaf


def path_words(path: Path) -> dict[str, Any]:
    """Each step's text, and the rule that they make once each column's are merged."""
    tightest = {(step.feature, step.above): step for step in path}
    fixed = {step.name for step in path if step.relation == "is" and step.value != "missing"}
    words: dict[int, str] = {}
    for step in tightest.values():
        low, high = (tightest.get((step.feature, above)) for above in (True, False))
        if low and high:
            gap = " (or missing)" * (low.or_missing and high.or_missing)
            words[step.feature] = f"{low.value} < {step.name} ≤ {high.value}{gap}"
        elif step.relation != "is not" or step.name not in fixed:
            words[step.feature] = step.text
    return {"rule": " and ".join(words.values()) or "everyone", "path": tuple(s.text for s in path)}


def read_paths(tree: Any, features: np.ndarray, encoder: Encoder, node: int = 0) -> Iterator[Path]:
    """The paths to the leaves of a scikit-learn tree, given the ``features`` that reach a node."""
    if tree.children_left[node] < 0:
        yield ()
        return
    feature = int(tree.feature[node])
    right = features[:, feature].astype(float) > tree.threshold[node]
    conditions = question(encoder, feature, features[:, feature], int((~right).sum()))
    for above, child in ((False, tree.children_left[node]), (True, tree.children_right[node])):
        for rest in read_paths(tree, features[right == above], encoder, child):
            yield (conditions[above], *rest)


def question(
    encoder: Encoder, feature: int, values: np.ndarray, below: int
) -> tuple[Condition, Condition]:
    """The two sides of a bound that has about ``below`` of a feature's values under it."""
    name = encoder.sources[feature]
    part = encoder.parts[encoder.columns.index(name)]
    if not isinstance(part, NumberColumn) or encoder.feature_names[feature] != name:
        level = encoder.feature_names[feature].removeprefix(name)
        level = level[1:] if level.startswith("=") else level.removeprefix(" is ")
        other = Condition(feature, 0.5, False, name, "is not", level)
        return other, replace(other, above=True, relation="is")
    # Moving a few rows across buys a round number, and the rule as printed is the rule applied.
    slack = min(below, len(values) - below) // SLACK
    low, high = np.sort(values)[[below - 1 - slack, below + slack]].tolist()
    bound, cut = round_cut(part, low, high)
    shown = f"{cut:z,.15g}{' days' * (part.kind == 'duration')}"
    if part.kind == "date":
        shown = str(np.datetime64(round(cut * 86_400), "s")).removesuffix("T00:00:00")
    # A missing number has the feature 0.
    lower = Condition(feature, bound, False, name, "≤", shown, part.has_missing and bound >= 0)
    return lower, replace(
        lower, above=True, relation=">", or_missing=part.has_missing and bound < 0
    )


def round_cut(part: NumberColumn, low: float, high: float) -> tuple[float, float]:
    """The feature and the value of the roundest number with a feature in ``[low, high)``."""
    start, end = (part.center + part.scale * edge for edge in (low, high))
    coarsest = 0 if part.kind == "date" else -math.ceil(math.log10(max(abs(start), abs(end))))
    for digits in range(coarsest, coarsest + 18):
        for cut in (round(start, digits), round((start + end) / 2, digits)):
            if low <= (bound := float(np.float32((cut - part.center) / part.scale))) < high:
                return bound, cut
    return low, start
