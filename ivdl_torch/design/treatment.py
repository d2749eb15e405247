"""The kinds of treatment. Each splits its study into contrasts, of one treatment against none."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from torch import Tensor

from ivdl_torch.design.arms import separate_arms, study_of_arm
from ivdl_torch.design.bends import Bends, fit_bends
from ivdl_torch.inference.first_stage import dose_weights
from ivdl_torch.inference.scored import Scored
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.rows import Block, Column, Columns, Rows
from ivdl_torch.rows.columns import Finished
from ivdl_torch.runner import Runner

if TYPE_CHECKING:
    from ivdl_torch.design.resolved import Design

OF_COMPLIERS = ("compliers", "quantile_effects", "bounds", "validity_test")
OF_DOSES = ("dose_weights", "dose_response", "expected_outcome")
AMOUNTS: tuple[Column, ...] = ("treatment", "uptake_0", "uptake_1")
CHANGES: tuple[Column, ...] = ("compliance", "raw_compliance")


class Contrast(NamedTuple):
    """A study with one ``treatment`` column and one recentred instrument."""

    rows: Rows
    design: "Design"
    runner: Runner


class Treatment:
    """What the fit asks of a treatment. The defaults are those of one with two values.

    Attributes:
        is_labelled: Whether results keep their axis of contrasts, as they do for arms.
        is_two_valued: Whether a contrast's ``treatment`` is boolean, and so has a logistic model.
        center, scale: It is stored as ``(treatment - center) / scale``.
        most_variance: A bound on the variance of that.
        undefined: The entries of ``compare()`` that it has no meaning for.
        refusals: By method of `IVDL`, why it does not apply to the ``noun``.
    """

    n_contrasts, is_labelled, is_two_valued = 1, False, True
    center, scale, most_variance = 0.0, 1.0, 0.25
    undefined: tuple[str, ...] = ()
    chooses_dose = False  # Whether what it recommends is an amount.
    noun: str
    refusals: ClassVar[Mapping[str, str]]

    def contrasts(self, rows: Rows, design: "Design", runner: Runner) -> Iterator[Contrast]:
        yield Contrast(design.instrument.for_one_effect(rows, design, runner), design, runner)

    def taken(self, contrast: int, block: Block) -> Tensor:
        """How much each row took of one contrast's treatment."""
        return block["treatment"].float()

    def cell(self, block: Block) -> Tensor:
        """A small number for each row, over which the folds are balanced."""
        return 2 * block["instrument"] + (block["treatment"] if self.is_two_valued else 0)

    def in_user_units(self, columns: Columns) -> Columns:
        """Those of the columns that measure the treatment, where it was rescaled."""
        return {}

    def bends(self, rows: Rows, design: "Design", final: Any, training: Training) -> Bends | None:
        """Those of the response to a dose. Other treatments have no response."""
        return None

    def describe(self, scored: Scored) -> dict[str, Any]:
        return {}

    def refusal(self, question: str) -> str | None:
        reason = self.refusals.get(question)
        return reason and f"{question}() does not apply to {self.noun}: {reason}."


class Binary(Treatment):
    """Treated or not."""

    noun = "a binary treatment"
    refusals: ClassVar = dict.fromkeys(OF_DOSES, "it has only one step")


@dataclass(frozen=True)
class Dose(Treatment):
    """An amount, whose effect is that of one unit more."""

    center: float
    scale: float

    is_two_valued, most_variance = False, 1.0
    undefined, noun = ("untreated_mean",), "a dose"
    refusals: ClassVar = {
        **dict.fromkeys(OF_COMPLIERS, "it needs people to be treated or not. See dose_weights()"),
        **dict.fromkeys(
            ("recommend", "policy", "policy_tree"),
            "an effect is a mean slope over the steps that the instrument moves, so no best dose "
            "is identified. effect(X) and ranking() show who gains most from one unit more, and "
            "the treatment_type curve recommends a dose",
        ),
    }

    def bends(self, rows: Rows, design: "Design", final: Any, training: Training) -> Bends:
        return Bends.none()

    def in_user_units(self, columns: Columns) -> Columns:
        amounts = {name: columns[name].double() * self.scale + self.center for name in AMOUNTS}
        return amounts | {name: columns[name] * self.scale for name in CHANGES}

    def describe(self, scored: Scored) -> dict[str, Any]:
        return {"dose_weights": dose_weights(scored, 0.05).reset_index().to_dict("records")}


class Curve(Dose):
    """A dose whose response may bend. Its effect and averages are those of its mean slope."""

    noun, chooses_dose = "a curve", True
    refusals: ClassVar = {
        **{question: Dose.refusals[question] for question in OF_COMPLIERS},
        **dict.fromkeys(("policy", "policy_tree"), "it chooses between two. See recommend()"),
    }

    def bends(self, rows: Rows, design: "Design", final: Any, training: Training) -> Bends:
        return fit_bends(rows.gaining(Finished), design, final, training)


class TwoArms(Treatment):
    """One arm and the reference. It is fitted as a binary treatment, and reported as arms are."""

    is_labelled, undefined, noun = True, ("untreated_mean", "late"), "arms"
    refusals: ClassVar = {
        **dict.fromkeys(OF_DOSES, "they have no order"),
        **dict.fromkeys(OF_COMPLIERS, "it needs people to be treated or not, in a binary study"),
        **dict.fromkeys(
            ("late", "late_by", "sensitivity"),
            "each arm has its own compliers, and a ratio of averages leaks one arm's effect into "
            "another's. Use ate(arm=...) or ate_by",
        ),
    }

    def contrasts(self, rows: Rows, design: "Design", runner: Runner) -> Iterator[Contrast]:
        yield of_arm(0, design.instrument.for_one_effect(rows, design, runner), design, runner)


@dataclass(frozen=True)
class Arms(TwoArms):
    """Several arms, each set against the reference, net of the others."""

    n_contrasts: int

    is_two_valued = False

    def contrasts(self, rows: Rows, design: "Design", runner: Runner) -> Iterator[Contrast]:
        separated = runner.run("arms", separate_arms, rows, design)
        for place in range(self.n_contrasts):
            own = study_of_arm(separated, place, design, runner.training.seed)
            yield of_arm(place, own, design, runner)

    def taken(self, contrast: int, block: Block) -> Tensor:
        return (block["arm"] == contrast + 1).float()

    def refusal(self, question: str) -> str | None:
        if question == "overidentification_test":
            return (
                "The over-identification test needs each instrument to give the effect alone, "
                "which one cannot for several arms. Test two arms at a time."
            )
        return super().refusal(question)


def of_arm(place: int, rows: Rows, design: "Design", runner: Runner) -> Contrast:
    own = replace(design, schema=design.schema.for_arm(place))
    return Contrast(rows, own, runner.for_arm(place))
