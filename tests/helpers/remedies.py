"""Find advice that cannot all be followed."""

import re
from itertools import permutations

# Only the verdict may choose an estimate, so a remedy that does can contradict it.
CHOOSES = r"(?i)\b(use|report|rely on) (only )?(the )?(ate|late|2sls|averages|imputed)|robust_set"
OPPOSITES = [
    ("in place of strata", "as strata|or strata|strata if"),
    ("as frequency_weight", "as sample_weight"),
    ("Do not cluster", "as groups|data.cluster"),
    ("set drop_missing", "missing_outcomes"),
    ("unless it was fixed before", "Add the (controls|covariates)|as controls"),
]


def conflicts(remedies):
    found = [each for each in remedies if re.search(CHOOSES, each)]
    return found + [
        pair
        for pair in permutations(remedies, 2)
        if any(all(map(re.search, patterns, pair)) for patterns in OPPOSITES)
    ]
