"""Refuse the questions that do not apply to a fitted model."""

from ivdl_torch.design import resolve
from ivdl_torch.errors import InputError
from ivdl_torch.persistence.fitted import Fitted

OF_COLUMNS, OF_VECTORS = (
    ("explain", "export_onnx", "policy_tree", "subgroup_tree"),
    ("ate", "encode", "importance", "refit"),
)


def check_applies(question: str, fitted: Fitted) -> None:
    fitted.check_one_outcome()
    if question.startswith("policy") and fitted.arms:
        raise InputError(
            f"{question}() does not apply to arms: it chooses between two. Use recommend, or "
            "for_arm to set one against the reference."
        )
    if refusal := resolve(fitted.schema).refusal(question):
        raise InputError(refusal)
    if question in OF_COLUMNS and fitted.has_encoder:
        raise InputError(f"{question}() works on the columns of X, and an encoder leaves none.")
    if question in OF_VECTORS and fitted.trained_encoder is not None:
        raise InputError(
            f"{question}() needs one vector for each row. Freeze the encoder for that."
        )
