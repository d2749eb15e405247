"""Rows that share one draw of the instrument, though no ``groups`` say so."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ivdl_torch.cautions import Caution
from ivdl_torch.study.tally import StudyTally

# Of the mixed groups that chance would give, the most that may be seen, and by how many standard
# errors they must fall short. Looser bounds would warn of strong but sound propensities.
MOST_MIXED, LEAST_EVIDENCE = 0.25, 5.5
LEAST_REPEATED = 0.05  # Of the rows. Fewer repeats hardly move an error.
LEAST_PEOPLE = 30  # Fewer groups that share an outcome are its few values, not people.
MOST_LEFT_OUT = 30  # Rows may differ in any one of so many columns. More take longer.
MOST_NAMED = 6
MOST_SHARES = 50  # Of the instrument's values. Rarer ones hardly ever fill a group by chance.
LEAST_MEAN_COUNT = 5  # Whole weights with a lower mean are as likely those of a survey.


def about_dependence(tally: StudyTally) -> Iterator[Caution]:
    layout = tally.sample["layout"]
    is_first = ~layout["unit"].duplicated() & ~layout["second_unit"].duplicated()
    use = (is_first & (layout["weight"] > 0)).to_numpy()
    tables = (tally.sample[role][use] for role in ("covariate", "control"))
    codes = {name: pd.factorize(column)[0] for table in tables for name, column in table.items()}
    roles = tally.sample["roles"][use]
    z, outcome = roles["instrument"].to_numpy(), pd.factorize(roles["outcome"])[0]
    least = LEAST_REPEATED * len(z) * len(layout) / tally.n_rows
    remedy = "as groups (cluster in a config)" + ", in place of the present ones" * (
        tally.n_clusters is not None
    )
    repeating = {name: each for name, each in codes.items() if len(z) - each.max() > least}
    for key in joint_keys([outcome, *repeating.values()]):
        if shared_draws(key, z, least) >= LEAST_PEOPLE:
            yield Caution(
                "repeated_rows",
                f"Rows repeat: those that agree in {tally.names['outcome']!r} and most columns "
                f"also agree in {tally.names['instrument']!r}, far beyond chance. If one person is "
                f"in several rows, the intervals are too narrow.",
                f"Name the people {remedy}.",
            )
            return
    keys: dict[tuple[str, ...], np.ndarray] = {(name,): key for name, key in repeating.items()}
    if len(keys) > 1:
        keys[tuple(repeating)] = next(joint_keys(list(keys.values())))
    for names, key in keys.items():
        if count := shared_draws(key, z, least):
            name = ", ".join(map(repr, names[:MOST_NAMED])) + " together" * (len(names) > 1)
            yield Caution(
                "shared_draws",
                f"{tally.instrument.subject} is constant within the values of {name} "
                f"({count:,} of them), so it was probably drawn for clusters of rows, and the "
                "intervals are far too narrow.",
                f"Give the clusters {remedy}.",
                names,
            )
            return
    weight = layout["weight"]
    are_counts = (weight % 1 == 0).all() and weight.mean() >= LEAST_MEAN_COUNT
    if not (tally.is_weighted and "frequency" not in tally.names and are_counts):
        return
    parts = [outcome, z, roles["treatment"], *codes.values()]
    cells = np.prod([len(np.unique(key)) for key in parts], dtype=float)
    if cells / 2 <= tally.n_rows == len(np.unique(np.column_stack(parts), axis=0)):
        yield Caution(
            "counts_as_weights",
            f"{tally.subjects['weight']} holds whole numbers, in a table with a row for each cell. "
            "If they count people, the intervals are far too wide.",
            "Give counts as frequency_weight.",
            [tally.names["weight"]],
        )


def joint_keys(columns: list[np.ndarray]) -> Iterator[np.ndarray]:
    """A key of all the columns together, and then of all but one. The first is always in."""
    salts = np.random.default_rng(0).integers(2**62, size=len(columns))
    hashes = [pd.util.hash_array(each + salt) for each, salt in zip(columns, salts, strict=True)]
    whole = np.sum(hashes, axis=0)
    yield from (whole, *(whole - each for each in hashes[1:MOST_LEFT_OUT]))


def shared_draws(key: np.ndarray, z: np.ndarray, least_repeats: float) -> int:
    """The number of repeated keys, if the instrument all but never varies within one. Else 0."""
    place = pd.factorize(key)[0]
    size, one_of_each = np.bincount(place), np.empty(len(place), z.dtype)
    if len(place) - len(size) <= least_repeats:
        return 0
    one_of_each[place] = z
    mixed = len(np.unique(place[z != one_of_each[place]]))
    counts = np.unique(z[size[place] > 1], return_counts=True)[1]
    shares, size = np.sort(counts)[-MOST_SHARES:, None] / counts.sum(), size[size > 1]
    chance = 1 - (shares**size).sum(0)
    noise = np.sqrt(chance @ (1 - chance) + 0.25)
    is_clear = mixed <= MOST_MIXED * chance.sum() and chance.sum() - mixed > LEAST_EVIDENCE * noise
    return len(size) * int(is_clear)
