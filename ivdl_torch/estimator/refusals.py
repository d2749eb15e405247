"""The questions that do not apply to some kinds of study, and why."""

from ivdl_torch.errors import InputError
from ivdl_torch.persistence.fitted import Fitted

OF_COMPLIERS = ("compliers", "quantile_effects", "bounds", "validity_test")
REASONS = {
    "binary": {"dose_weights": "it has only one step"},
    "dose": {
        **dict.fromkeys(OF_COMPLIERS, "it needs people to be treated or not. See dose_weights()"),
        **dict.fromkeys(
            ("recommend", "policy", "policy_tree"),
            "an effect is a mean slope over the steps that the instrument moves, so no best dose "
            "is identified. effect(X) and ranking() show who gains most from one unit more",
        ),
    },
    "arms": {
        "dose_weights": "they have no order",
        **dict.fromkeys(OF_COMPLIERS, "it needs people to be treated or not, in a binary study"),
        **dict.fromkeys(
            ("late", "late_by"),
            "each arm has its own compliers, and a ratio of averages leaks one arm's effect into "
            "another's. Use ate(arm=...) or ate_by",
        ),
    },
}
OF_COLUMNS, OF_VECTORS = (
    ("export_onnx", "policy_tree", "subgroup_tree"),
    ("encode", "importance", "refit"),
)
NAMES = {"binary": "a binary treatment", "dose": "a dose", "arms": "arms"}


def check_applies(question: str, fitted: Fitted) -> None:
    kind = fitted.schema.treatment_type
    reason = REASONS[kind].get(question)
    if question.startswith("policy") and fitted.arms:
        reason = (
            "it chooses between two. Use recommend, or for_arm to set one against the reference"
        )
    if reason:
        raise InputError(f"{question}() does not apply to {NAMES[kind]}: {reason}.")
    if question in OF_COLUMNS and fitted.has_encoder:
        raise InputError(f"{question}() works on the columns of X, and an encoder leaves none.")
    if question in OF_VECTORS and fitted.trained_encoder is not None:
        raise InputError(
            f"{question}() needs one vector for each row. Freeze the encoder for that."
        )
    if question == "bounds" and fitted.schema.instruments:
        raise InputError("bounds() needs an instrument with two values, and this one has more.")
