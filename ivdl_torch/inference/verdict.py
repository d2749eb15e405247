"""Which estimate to use, if any. It follows from the warnings, and no warning says it itself."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from ivdl_torch.cautions import ESTIMATES, Caution, gravest_first, ranked

AVERAGES, MOST_NAMED = ("ate", "late"), 3
PARTS = {"outcomes": "Outcome", "arms": "Arm"}
MARK = "†"
ADVICE: dict[tuple[str, ...], str] = {
    ("ate", "late"): "Use the ATE for everyone, or the LATE for the compliers",
    ("ate",): "Use only the ATE",
    ("late",): "Use the LATE, and not the ATE",
    ("robust_set",): "Use only the Anderson-Rubin set",
    ("2sls",): "Use 2SLS in place of the two averages",
    ("imputed_late",): "Use only the imputed LATE and the event study",
    (): "Use none of the estimates",
}


@dataclass(frozen=True, repr=False)
class Verdict:
    """What a fit's warnings leave to be reported. It cannot vouch for the assumptions.

    Attributes:
        use: Of ``"ate"`` and ``"late"``, those that stand. If neither does, it has what to report
            in their place, if anything: ``"robust_set"``, ``"2sls"`` or ``"imputed_late"``.
        ruled_out: Those of the five that this fit has, and that a warning speaks against.
        text: The same in a sentence or two, with the causes.
        reasons: The warnings, the gravest first. Each is its sentences, and also has a ``code``, a
            ``severity``, its ``columns``, its ``finding`` and its ``remedy``.
    """

    use: tuple[str, ...]
    ruled_out: tuple[str, ...]
    text: str
    reasons: tuple[Caution, ...]

    @classmethod
    def on(cls, estimates: Sequence[str], warnings: Iterable[str | dict[str, Any]]) -> Self:
        reasons = ranked(warnings)
        left = [name for name in estimates if all(name in each.kind.leaves for each in reasons)]
        if "late" not in estimates and "ate" not in left:
            left = []  # With arms, 2SLS leaks one's effect into another's.
        use = preferred(left)
        ruled_out = tuple(name for name in estimates if name not in left)
        return cls(use, ruled_out, in_words(use, reasons), tuple(reasons))

    @classmethod
    def joint(cls, noun: str, parts: Mapping[str, "Verdict"]) -> Self:
        """What holds for all the arms or outcomes. What only some have says whose it is."""
        verdicts = list(parts.values())
        reasons = gravest_first(
            each
            if all(each in own.reasons for own in verdicts)
            else of_part(f"{noun} {name}", each)
            for name, part in parts.items()
            for each in part.reasons
        )
        ruled_out = tuple(name for name in ESTIMATES if any(name in v.ruled_out for v in verdicts))
        offered = (name for name in ESTIMATES if any(name in each.use for each in verdicts))
        texts = {name: part.text for name, part in parts.items()}
        text = " ".join(by_text(noun, texts)) if len({*texts.values()}) > 1 else verdicts[0].text
        return cls(preferred([n for n in offered if n not in ruled_out]), ruled_out, text, reasons)

    @property
    def has_average(self) -> bool:
        return any(name in self.use for name in AVERAGES)

    def mark(self, name: str, sign: str = MARK) -> str:
        """What to put after an estimate. The intention to treat stands if anything does."""
        return sign * (not self.use if name == "itt" else name in self.ruled_out)

    def to_dict(self) -> dict[str, Any]:
        lists = {"use": list(self.use), "ruled_out": list(self.ruled_out)}
        return lists | {"text": self.text, "reasons": [each.to_dict() for each in self.reasons]}

    def __repr__(self) -> str:
        return self.text


def verdict_of(content: dict[str, Any]) -> Verdict:
    """That of a summary's content. One of format 1 or 2 has only the warnings' sentences."""
    if saved := content.get("verdict"):
        reasons = tuple(map(Caution.of, saved["reasons"]))
        return Verdict(tuple(saved["use"]), tuple(saved["ruled_out"]), saved["text"], reasons)
    return verdict_of(judged(content))


def judged(content: dict[str, Any], warnings: Sequence[str] = ()) -> dict[str, Any]:
    """A summary's content with these warnings too, and with the verdict that follows."""
    if key := next((key for key in PARTS if key in content), None):
        parts = {name: judged(part, warnings) for name, part in content[key].items()}
        verdicts = {name: verdict_of(part) for name, part in parts.items()}
        content, verdict = content | {key: parts}, Verdict.joint(PARTS[key], verdicts)
    else:
        earlier = content.get("verdict", {}).get("reasons", content.get("warnings", []))
        verdict = Verdict.on(estimates_in(content), [*earlier, *warnings])
    return content | {"warnings": list(map(str, verdict.reasons)), "verdict": verdict.to_dict()}


def estimates_in(content: dict[str, Any]) -> tuple[str, ...]:
    if "late" not in content:
        return "ate", "2sls"
    return ESTIMATES if content.get("fixed_effects", {}).get("rollout") else ESTIMATES[:-1]


def preferred(left: Sequence[str]) -> tuple[str, ...]:
    return tuple(name for name in left if name in AVERAGES) or tuple(left[:1])


def in_words(use: tuple[str, ...], reasons: Sequence[Caution]) -> str:
    causes, doubts = (topics(reasons, severity) for severity in ("severe", "moderate"))
    text = f"{ADVICE[use]}, because of {causes}." if causes else f"{ADVICE[use]}."
    return f"{text} First read what the warnings say of {doubts}." if use and doubts else text


def topics(reasons: Sequence[Caution], severity: str) -> str:
    columns: dict[str, list[str]] = {}
    for each in (each for each in reasons if each.severity == severity):
        columns.setdefault(each.kind.topic, []).extend(each.columns)
    names = [
        f"{topic} ({', '.join(map(repr, own[:MOST_NAMED]))})" if own else topic
        for topic, own in columns.items()
    ]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def by_text(start: str, texts: Mapping[str, str]) -> list[str]:
    """Each text once, after the names of those that have it."""
    names: dict[str, list[str]] = {}
    for name, text in texts.items():
        names.setdefault(text, []).append(name)
    return [f"{start} {', '.join(own)}: {text}" for text, own in names.items()]


def of_part(title: str, caution: Caution) -> Caution:
    return Caution(caution.code, f"{title}: {caution.finding}", caution.remedy, caution.columns)


def footnote(verdict: Verdict) -> str:
    """The verdict as a note under a table."""
    return f"{MARK} Not reliable. {verdict.text}" if verdict.ruled_out else verdict.text
