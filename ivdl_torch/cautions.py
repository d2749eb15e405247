"""Warnings as data. Each has a code, and `KINDS` says what follows from that."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

ESTIMATES = ("ate", "late", "robust_set", "2sls", "imputed_late")
FOR_COMPLIERS = ESTIMATES[1:]


class Kind(NamedTuple):
    """What the warnings with one code have in common.

    Attributes:
        severity: A severe one rules estimates out, a moderate one may, and a minor one does not.
        topic: How the verdict names it.
        leaves: The estimates that it does not rule out.
        explains: The codes of the warnings that only follow from it.
    """

    severity: str
    topic: str
    leaves: tuple[str, ...] = ESTIMATES
    explains: tuple[str, ...] = ()


def severe(topic: str, leaves: tuple[str, ...] = (), explains: tuple[str, ...] = ()) -> Kind:
    return Kind("severe", topic, leaves, explains)


def moderate(topic: str) -> Kind:
    return Kind("moderate", topic)


def minor(topic: str) -> Kind:
    return Kind("minor", topic)


# What a fit shows when it compares the wrong rows.
SYMPTOMS = (
    *("leftover_confounding", "impossible_effect", "sign_change", "unidentified_ate"),
    *("unequal_gains", "imbalance", "overlap", "nuisance_bias", "small_sample", "poor_nuisance"),
)
# The gravest first.
KINDS = {
    "post_treatment_column": severe(
        "a column from after the treatment", explains=(*SYMPTOMS, "weak_instrument")
    ),
    "hidden_cutoff": severe(
        "a cutoff that was given as an instrument",
        explains=(*SYMPTOMS, "shared_draws", "unnamed_column"),
    ),
    "crossed_strata": severe("strata that lack even odds", explains=SYMPTOMS),
    "wrong_propensity": severe("a given propensity that does not fit", explains=SYMPTOMS),
    "shared_draws": severe(
        "an instrument drawn for unnamed clusters", explains=(*SYMPTOMS, "unnamed_column")
    ),
    "cell_means": severe("means that are counted as people", explains=SYMPTOMS),
    "missing_code": severe("a likely code for missing", explains=("outliers",)),
    "attrition": severe(
        "attrition that follows the instrument", explains=(*SYMPTOMS, "dropped_rows")
    ),
    "leftover_confounding": severe("confounding that the nuisance models missed"),
    "impossible_effect": severe("an effect that the outcome cannot have"),
    "pre_trends": severe("trends that were not parallel", explains=("effect_drift",)),
    "few_events": severe("too few events"),
    # Opposite pushes cancel in the first stage, which then only looks weak.
    "sign_change": severe("a first stage that changes sign", ("ate",), ("weak_instrument",)),
    "weak_instrument": severe("a weak instrument", ("robust_set",), ("unidentified_ate",)),
    "effect_drift": severe("an effect that changes after adoption", ("imputed_late",)),
    "absorbed_variation": severe(
        "variation that the fixed effects absorb", ("2sls", "imputed_late")
    ),
    "unidentified_ate": severe("rows that the instrument barely moves", FOR_COMPLIERS),
    "unequal_gains": severe("effects that differ along the instrument", FOR_COMPLIERS),
    "suspect_column": moderate("a column that may be from after the treatment"),
    "tied_rows": moderate("rows at the cutoff that may be on the wrong side"),
    "bunching": moderate("bunching at the cutoff"),
    "covariate_jump": moderate("a covariate that jumps at the cutoff"),
    "imbalance": moderate("imbalance"),
    "nuisance_bias": moderate("a large allowance for bias"),
    "unchecked_encoder": moderate("an encoder whose bias cannot be checked"),
    "repeated_rows": moderate("people who may be in several rows"),
    "unclustered_panel": moderate("a panel without clusters"),
    "unnamed_column": moderate("a column that may be a stratum or a cluster"),
    "cluster_indicators": moderate("columns that mark single clusters"),
    "absorbed_strata": moderate("strata that were taken as fixed effects"),
    "overlap": moderate("a lack of overlap"),
    "dropped_rows": moderate("dropped rows that differ from the rest"),
    "unlikely_outcomes": moderate("outcomes that were seldom seen"),
    "outliers": moderate("outliers"),
    "few_clusters": moderate("few clusters"),
    "small_sample": moderate("a small effective sample"),
    "poor_nuisance": moderate("a nuisance model that predicts badly"),
    "counts_as_weights": moderate("weights that may be counts"),
    "unused_strata": moderate("strata with one value of the instrument"),
    "uneven_offers": moderate("arms that only some strata offer"),
    "unclear_values": moderate("values that may have been misread"),
    "other": moderate("a further doubt"),
    "bent_response": minor("a response that is no line"),
    "filled_instrument": minor("filled gaps in the instrument"),
    "identifier": minor("a column that looks like an identifier"),
    "rare_levels": minor("many rare levels"),
    "odd_column": minor("a column that says less than it could"),
    "guessed_encoding": minor("a guessed encoding"),
    "short_rows": minor("rows that lack their last cells"),
    "skipped_input": minor("input that was left out"),
}
# Releases 0.1.0 and 0.2.0 stored sentences alone. These words mark the severe ones.
RELEASED_WORDS = {
    "probably measured after the treatment": "post_treatment_column",
    "It must be the chance of that value": "wrong_propensity",
    "instrument_propensity has the right mean": "wrong_propensity",
    "intervals are far too narrow": "shared_draws",
    "likely a code for missing": "missing_code",
    "lost different shares of its arms": "attrition",
    "The intervals are too narrow to trust:": "leftover_confounding",
    "is impossible for an outcome": "impossible_effect",
    "has too few events": "few_events",
    "(δ changes sign)": "sign_change",
    "The instrument is weak": "weak_instrument",
    "The ATE is not identified": "unidentified_ate",
}


class Caution(str):
    """A warning's sentences: what was found, and then what to do.

    It is a string, so that lists of warnings stay lists of sentences.
    """

    code: str
    finding: str
    remedy: str
    columns: tuple[str, ...]

    def __new__(
        cls, code: str, finding: str, remedy: str, columns: Iterable[str | None] = ()
    ) -> Self:
        caution = super().__new__(cls, f"{finding} {remedy}".rstrip())
        caution.code, caution.finding, caution.remedy = code, finding, remedy
        caution.columns = tuple(dict.fromkeys(map(str, filter(None, columns))))
        return caution

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.code, self.finding, self.remedy, self.columns

    @classmethod
    def of(cls, given: str | dict[str, Any]) -> "Caution":
        """From a stored record, or from bare sentences."""
        if isinstance(given, dict):
            return cls(given["code"], given["finding"], given["remedy"], given["columns"])
        if isinstance(given, Caution):
            return given
        codes = (code for words, code in RELEASED_WORDS.items() if words in given)
        return cls(next(codes, "other"), given, "")

    @property
    def kind(self) -> Kind:
        return KINDS.get(self.code, KINDS["other"])  # A later release may have more codes.

    @property
    def severity(self) -> str:
        return self.kind.severity

    def to_dict(self) -> dict[str, Any]:
        words = {"finding": self.finding, "remedy": self.remedy}
        return {"code": self.code, "severity": self.severity, "columns": [*self.columns], **words}


def gravest_first(cautions: Iterable[Caution]) -> tuple[Caution, ...]:
    order = list(KINDS.values())
    return tuple(sorted(dict.fromkeys(cautions), key=lambda each: order.index(each.kind)))


def ranked(warnings: Iterable[str | dict[str, Any]]) -> list[Caution]:
    """The gravest first, without those that only follow from a graver one."""
    kept: list[Caution] = []
    for caution in gravest_first(map(Caution.of, warnings)):
        if not any(caution.code in each.kind.explains for each in kept):
            kept.append(caution)
    return kept
