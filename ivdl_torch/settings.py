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
TREATMENT_TYPES = ("binary", "dose", "curve", "arms")
AMOUNTS = ("dose", "curve")
FINALS = ("auto", "mlp", "linear", "lasso", "kernel_ridge", "local_linear")
BACKBONES = ("mlp", "residual")
OPTIMIZERS = ("adamw", "adam", "sgd", "rmsprop")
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
        backbone: mlp, residual, or your own: a ``class_path`` with ``init_args``, or from Python
            anything that makes a module from the numbers of inputs and outputs.
        weight_decay: That of the optimiser: if unset, 0.1 for a residual network under the
            usual one, and else 0.
        dropout: The share of a built-in network's hidden units that each step drops.
        optimizer: adamw, adam, sgd or rmsprop, or from Python anything that makes one from the
            parameters and ``lr``.
    """

    width: int | None = None
    depth: int | None = None
    learning_rate: float | None = None
    batch_size: int | None = None
    steps: int | None = None
    patience: int = 3
    backbone: Any = None
    weight_decay: float | None = None
    dropout: float = 0.0
    optimizer: Any = None

    def __post_init__(self) -> None:
        limits = {"width": 2**14, "depth": 64, "batch_size": 2**24, "steps": math.inf}
        for name, most in limits.items():
            if getattr(self, name) is not None:
                check_count(f"network.{name}", getattr(self, name), 1, most)
        check_count("network.patience", self.patience, 1)
        if self.learning_rate is not None:
            check_number("network.learning_rate", self.learning_rate, 0, math.inf)
        if self.weight_decay is not None:
            check_number("network.weight_decay", self.weight_decay, 0, math.inf, or_least=True)
        check_number("network.dropout", self.dropout, 0, 1, or_least=True)
        if isinstance(self.backbone, str) and "." in self.backbone:
            object.__setattr__(self, "backbone", {"class_path": self.backbone})
        if isinstance(self.backbone, Mapping):
            check_class_entry("network.backbone", self.backbone)
        else:
            check_factory("network.backbone", self.backbone, BACKBONES)
        check_factory("network.optimizer", self.optimizer, OPTIMIZERS)
        if self.dropout and has_own_backbone(self):
            raise InputError("network.dropout cannot reach into your backbone. Give it its own.")


def has_own_backbone(network: Network) -> bool:
    return not isinstance(network.backbone, str | None)


@dataclass(frozen=True)
class Clipping:
    """Bounds on the quantities that the estimators divide by. What they touch is counted.

    Args:
        propensity: The propensity is kept this far from 0 and 1, or a quarter of the rarer
            instrument value's share if that is less.
        weight: Cap on a loss weight, as a multiple of the mean in its instrument arm, or none.
        compliance: Floor on the size of δ, as a fraction of its average size.
    """

    propensity: float = 0.01
    weight: float | None = 20.0
    compliance: float = 0.2

    def __post_init__(self) -> None:
        check_number("clipping.propensity", self.propensity, 0, 0.5)
        if self.weight is not None:
            check_number("clipping.weight", self.weight, 1, math.inf)
        check_number("clipping.compliance", self.compliance, 0, 1)


@dataclass(frozen=True)
class Nuisances:
    """How each nuisance is learnt. From Python, each also takes a scikit-learn model or a module.

    ``mlp`` is a plain network, with no closed form beside it and no growth.

    Args:
        propensity: P(instrument = 1 | x): auto or mlp.
        outcome: Mean outcome in each instrument arm: auto or mlp.
        uptake: Share treated in each instrument arm: auto or mlp.
        compliance: δ: difference (of the uptakes), direct, auto, which mixes the two, or mlp.
        mean_outcome: μ̄: the average of the two arms' outcomes, or direct.
        preliminary: The first estimate of the effect that rdl2 needs: auto, plug_in or mlp.
    """

    propensity: Any = "auto"
    outcome: Any = "auto"
    uptake: Any = "auto"
    compliance: Any = "auto"
    mean_outcome: Any = "average"
    preliminary: Any = "auto"

    def __post_init__(self) -> None:
        for name in ("propensity", "outcome", "uptake"):
            check_learner(f"nuisances.{name}", getattr(self, name), ("auto", "mlp"))
        routes = ("auto", "difference", "direct", "mlp")
        check_learner("nuisances.compliance", self.compliance, routes)
        check_learner("nuisances.mean_outcome", self.mean_outcome, ("average", "direct"))
        check_learner("nuisances.preliminary", self.preliminary, ("auto", "plug_in", "mlp"))


# The words that stand for all of `Nuisances`.
ALL_NUISANCES = {
    "auto": {},
    "mlp": dict.fromkeys(("propensity", "outcome", "uptake", "compliance", "preliminary"), "mlp"),
}


@dataclass(frozen=True)
class Settings:
    """How to estimate the effect.

    Args:
        method: The estimator: dl, rdl1 or rdl2.
        residual: The residual that rdl2 uses: h1, h2 or h3.
        final: The last stage: auto, mlp, linear, lasso, kernel_ridge or local_linear.
        weighting: The loss weights: precision or inverse_propensity.
        nuisances: How each nuisance is learnt, or one word for all: auto or mlp.
        network: Size and training of the neural networks.
        clipping: Bounds on the propensity, the weights and δ.
        folds: Number of cross-fitting folds: 5 if unset, or 10 for a small study.
        repeats: Number of times that cross-fitting is repeated on new folds: once if unset, or 5
            times for a small study with a weak instrument.
        treated_value: The treatment's value that means treated, where the labels do not say.
        random_state: Seed of the folds and the networks.
        better: Which outcome counts as a gain when choosing whom to treat: higher or lower.
        instrument_type: binary, or general: numbers or labels, in one column or several.
        treatment_type: binary; dose, for the effect of one unit of a number; curve, for a dose
            whose response may bend; or arms.
        reference_arm: The arm that the others are compared with: one named control, none or
            placebo if unset, or else the first in sorted order.
        find_strata: Whether to look among the discrete columns for strata that were not named.
        effort: How much computing a model that keeps growing may spend, as a multiple of the usual.
        bandwidth: How far from a cutoff rows are used, in the running variable's units. Chosen
            from the data if unset.
        horizon: With an event, the time up to which its effect is measured.
        survival: That effect is on the restricted_mean time, or on the probability of surviving.
        missing_outcomes: refuse, or model: keep the rows without an outcome, and weigh for them.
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
    bandwidth: float | None = None
    horizon: float | None = None
    survival: str = "restricted_mean"
    missing_outcomes: str = "refuse"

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
        for name in ("bandwidth", "horizon"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), 0, math.inf)
        check_choice("survival", self.survival, ("restricted_mean", "probability"))
        check_choice("missing_outcomes", self.missing_outcomes, ("refuse", "model"))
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
    if kind is Nuisances and isinstance(value, str):
        check_choice(name, value, tuple(ALL_NUISANCES))
        value = ALL_NUISANCES[value]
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


def check_not_saved(name: str, value: object) -> None:
    if isinstance(value, str) and re.fullmatch(r"<\w+>", value):
        raise InputError(
            f"{name} was your own {value[1:-1]}, of which a saved model keeps only the name among "
            "its settings. Give it again, or pickle the model, which keeps it.",
            key=name,
        )


def check_learner(name: str, value: object, choices: tuple[str, ...]) -> None:
    check_not_saved(name, value)
    is_model = hasattr(value, "fit") or hasattr(value, "forward")
    if not is_model or isinstance(value, type):
        check_choice(name, value, choices)


def check_factory(name: str, value: object, choices: tuple[str, ...]) -> None:
    """That it is unset, one of the choices, or a class or a function."""
    check_not_saved(name, value)
    if hasattr(value, "state_dict") and not isinstance(value, type):
        raise InputError(f"{name} is built anew for each network. Give its class, or a function.")
    if value is not None and not callable(value):
        check_choice(name, value, choices)


def check_class_entry(name: str, entry: Any) -> None:
    if (
        not isinstance(entry, Mapping)
        or not set(entry) <= {"class_path", "init_args"}
        or not isinstance(entry.get("class_path"), str)
        or not isinstance(entry.get("init_args"), dict | None)
    ):
        raise InputError(
            f"{name} takes entries like {{class_path: module.Class, init_args: {{...}}}}, "
            f"not {entry!r}."
        )


def check_count(name: str, value: Any, least: int, most: float = math.inf) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        span = f"of {least} or more" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")


def check_number(name: str, value: Any, above: float, below: float, or_least: bool = False) -> None:
    """With ``or_least``, the value may also equal ``above``."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not (above < value < below or (or_least and value == above)):
        span = f"above {above}" if below == math.inf else f"between {above} and {below}"
        wanted = f"{above} or " * or_least + "a number" + f" {span}" * (above > -math.inf)
        raise InputError(f"{name} must be {wanted}, not {value!r}.")


def direction(better: str) -> int:
    """The sign that turns an effect into a gain."""
    check_choice("better", better, ("higher", "lower"))
    return 1 if better == "higher" else -1
