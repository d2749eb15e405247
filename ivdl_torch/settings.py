"""The estimator's settings and their checks. Imports nothing heavy, so mistakes surface at once."""

import dataclasses
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, TypeVar

from ivdl_torch.errors import InputError, closest, suggestion

__all__ = ["Clipping", "Network", "Nuisances"]

METHODS = ("dl", "rdl1", "rdl2")
RESIDUALS = ("h1", "h2", "h3")
WEIGHTINGS = ("precision", "inverse_propensity")
INSTRUMENT_TYPES = ("binary", "general")
TREATMENT_TYPES = ("binary", "dose", "arms")
FINALS = ("auto", "mlp", "linear", "lasso", "kernel_ridge", "local_linear")
MOST_EFFORT = 10_000

Group = TypeVar("Group")


@dataclass(frozen=True)
class Network:
    """Size and training of the neural networks. ``None`` adapts to the data.

    Args:
        width: Units in each hidden layer.
        depth: Number of hidden layers, or of residual blocks in a network that has grown.
        learning_rate: Peak rate of the optimiser.
        batch_size: Rows in a step, on each device.
        steps: Most steps that a network trains for.
        patience: Checks of the held-out loss without progress before training stops.
    """

    width: int | None = None
    depth: int | None = None
    learning_rate: float | None = None
    batch_size: int | None = None
    steps: int | None = None
    patience: int = 3

    def __post_init__(self) -> None:
        limits = {"width": 2**14, "depth": 64, "batch_size": 2**24, "steps": math.inf}
        for name, most in limits.items():
            if getattr(self, name) is not None:
                check_count(f"network.{name}", getattr(self, name), 1, most)
        check_count("network.patience", self.patience, 1)
        if self.learning_rate is not None:
            check_number("network.learning_rate", self.learning_rate, 0, math.inf)


@dataclass(frozen=True)
class Clipping:
    """Bounds on the quantities that the estimators divide by. What they touch is counted.

    Args:
        propensity: The propensity is kept this far from 0 and 1, or a quarter of the rarer
            instrument value's share if that is less.
        weight: Cap on a loss weight, as a multiple of the mean in its instrument arm.
        compliance: Floor on the size of δ, as a fraction of its average size.
    """

    propensity: float = 0.01
    weight: float = 20.0
    compliance: float = 0.2

    def __post_init__(self) -> None:
        check_number("clipping.propensity", self.propensity, 0, 0.5)
        check_number("clipping.weight", self.weight, 1, math.inf)
        check_number("clipping.compliance", self.compliance, 0, 1)


@dataclass(frozen=True)
class Nuisances:
    """How each nuisance is learnt. From Python, each also takes a scikit-learn model or a module.

    Args:
        propensity: P(instrument = 1 | x): auto.
        outcome: Mean outcome in each instrument arm: auto.
        uptake: Share treated in each instrument arm: auto.
        compliance: δ: difference (of the uptakes), direct, or auto, which mixes the two.
        mean_outcome: μ̄: the average of the two arms' outcomes, or direct.
        preliminary: The first estimate of the effect that rdl2 needs: auto, or plug_in.
    """

    propensity: Any = "auto"
    outcome: Any = "auto"
    uptake: Any = "auto"
    compliance: Any = "auto"
    mean_outcome: Any = "average"
    preliminary: Any = "auto"

    def __post_init__(self) -> None:
        for name in ("propensity", "outcome", "uptake"):
            check_learner(f"nuisances.{name}", getattr(self, name), ("auto",))
        check_learner("nuisances.compliance", self.compliance, ("auto", "difference", "direct"))
        check_learner("nuisances.mean_outcome", self.mean_outcome, ("average", "direct"))
        check_learner("nuisances.preliminary", self.preliminary, ("auto", "plug_in"))


@dataclass(frozen=True)
class Settings:
    """How to estimate the effect.

    Args:
        method: The estimator: dl, rdl1 or rdl2.
        residual: The residual that rdl2 uses: h1, h2 or h3.
        final: The last stage: auto, mlp, linear, lasso, kernel_ridge or local_linear.
        weighting: The loss weights: precision or inverse_propensity.
        nuisances: How each nuisance is learnt.
        network: Size and training of the neural networks.
        clipping: Bounds on the propensity, the weights and δ.
        folds: Number of cross-fitting folds: 5 if unset, or 10 for a small study.
        repeats: Number of times that cross-fitting is repeated on new folds: once if unset, or 5
            times for a small study with a weak instrument.
        treated_value: The treatment's value that means treated, where the labels do not say.
        random_state: Seed of the folds and the networks.
        better: Which outcome counts as a gain when choosing whom to treat: higher or lower.
        instrument_type: binary, or general: numbers or labels, in one column or several.
        treatment_type: binary; dose, for the effect of one unit of a number; or arms.
        reference_arm: The arm that the others are compared with: one named control, none or
            placebo if unset, or else the first in sorted order.
        find_strata: Whether to look among the discrete columns for strata that were not named.
        effort: How much computing a model that keeps growing may spend, as a multiple of the usual.
    """

    method: str = "rdl2"
    residual: str = "h3"
    final: Any = "auto"
    weighting: str = "precision"
    nuisances: Nuisances = field(default_factory=Nuisances)
    network: Network = field(default_factory=Network)
    clipping: Clipping = field(default_factory=Clipping)
    folds: int | None = None
    repeats: int | None = None
    treated_value: Any = None
    random_state: int | None = None
    better: str = "higher"
    instrument_type: str = "binary"
    treatment_type: str = "binary"
    reference_arm: Any = None
    find_strata: bool = True
    effort: float = 1.0

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("residual", self.residual, RESIDUALS)
        check_choice("weighting", self.weighting, WEIGHTINGS)
        direction(self.better)
        check_choice("instrument_type", self.instrument_type, INSTRUMENT_TYPES)
        check_choice("treatment_type", self.treatment_type, TREATMENT_TYPES)
        for name, wanted in (("treated_value", "binary"), ("reference_arm", "arms")):
            if getattr(self, name) is not None and self.treatment_type != wanted:
                raise InputError(
                    f"{name} needs treatment_type {wanted!r}, and that is {self.treatment_type!r}.",
                    key="treatment_type",
                )
        check_learner("final", self.final, FINALS)
        if self.find_strata not in (True, False):
            raise InputError(f"find_strata must be true or false, not {self.find_strata!r}.")
        check_number("effort", self.effort, 0, MOST_EFFORT)
        if self.folds is not None:
            check_count("folds", self.folds, 2, 20)
        if self.repeats is not None:
            check_count("repeats", self.repeats, 1, 100)
        if self.random_state is not None:
            check_count("random_state", self.random_state, 0)
        for name, kind in (("nuisances", Nuisances), ("network", Network), ("clipping", Clipping)):
            object.__setattr__(self, name, as_group(name, getattr(self, name), kind))


def as_group(name: str, value: Any, kind: type[Group]) -> Group:
    """A group of settings, from itself, a mapping of its fields, or ``None`` for the defaults."""
    if isinstance(value, kind):
        return value
    if not isinstance(value, Mapping | None):
        raise InputError(f"{name} must be a {kind.__name__} or a dict, not {value!r}.")
    known = [entry.name for entry in dataclasses.fields(kind)]  # type: ignore[arg-type]
    for key in value or {}:
        if key not in known:
            raise InputError(
                f"{name} has no setting {key!r}.{suggestion(key, known)}",
                key=key,
                meant=closest(key, known),
            )
    return kind(**(value or {}))


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(choices)
        message = f"{name} is {value!r}; choose from {listed}.{suggestion(value, choices)}"
        raise InputError(message, key=name, meant=closest(value, choices))


def check_learner(name: str, value: object, choices: tuple[str, ...]) -> None:
    if isinstance(value, str) and re.fullmatch(r"<\w+>", value):
        raise InputError(
            f"{name} was your own {value[1:-1]}, of which a saved model keeps only the name among "
            "its settings. Give it again, or pickle the model, which keeps it.",
            key=name,
        )
    is_model = hasattr(value, "fit") or hasattr(value, "forward")
    if not is_model or isinstance(value, type):
        check_choice(name, value, choices)


def check_count(name: str, value: Any, least: int, most: float = math.inf) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        span = f"of {least} or more" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")


def check_number(name: str, value: Any, above: float, below: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < below:
        span = f"above {above}" if below == math.inf else f"between {above} and {below}"
        raise InputError(f"{name} must be a number {span}, not {value!r}.")


def direction(better: str) -> int:
    """The sign that turns an effect into a gain."""
    check_choice("better", better, ("higher", "lower"))
    return 1 if better == "higher" else -1
