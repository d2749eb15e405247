"""Simulate the tutorial's study, and write it as untidily as a spreadsheet would."""

from pathlib import Path

import numpy as np
import pandas as pd

HOUSEHOLDS, SITES = 2500, 12


def true_effect(school):
    """What the course adds to a year's earnings, in euros."""
    return np.where(school < 12, 3000, 500)


def simulate(seed=0):
    rng = np.random.default_rng(seed)
    home = np.repeat(np.arange(HOUSEHOLDS), rng.choice([1, 2, 3], HOUSEHOLDS, p=[0.5, 0.35, 0.15]))
    rows, sites = len(home), rng.integers(SITES, size=HOUSEHOLDS)
    # A household wins or loses together, and the richer sites had more places.
    won = (rng.random(HOUSEHOLDS) < np.linspace(0.25, 0.75, SITES)[sites])[home]
    age, school = rng.integers(20, 60, rows), rng.integers(8, 17, rows)
    sector, before = rng.integers(1, 5, rows), rng.normal(22_000, 4000, rows)
    # Drive is not recorded. It raises both attendance and earnings.
    drive = rng.random(rows)
    attended = drive > np.where(won, 0.25, 0.9)
    after = 4000 + 0.6 * before + 200 * school + np.array([0, 900, -600, 300])[sector - 1]
    after += 300 * sites[home] + 5000 * drive + true_effect(school) * attended
    after += rng.normal(0, 1800, HOUSEHOLDS)[home] + rng.normal(0, 1000, rows)
    return pd.DataFrame(
        {
            "person": [f"P{number:04}" for number in range(1, rows + 1)],
            "household": home + 1,
            "site": sites[home] + 1,
            "age": age,
            "school": np.where(rng.random(rows) < 0.02, -99, school),
            "sector": sector,
            "pay_before": before,
            "lottery": np.where(won, "won", "lost"),
            "course": np.where(attended, "attended", "absent"),
            "certificate": np.where(attended & (drive > 0.35), "yes", "no"),
            "pay_after": np.where(rng.random(rows) < 0.03, -99, after),
        }
    ).assign(true_effect=true_effect(school))


def write(frame, path):
    text = frame.to_csv(sep=";", decimal=",", float_format="%.2f", index=False, lineterminator="\n")
    path.write_text(text.replace("-99,00", "-99"), "utf-8", newline="\n")


if __name__ == "__main__":
    folder = Path(__file__).parent
    write(simulate().drop(columns="true_effect"), folder / "course.csv")
    new = simulate(seed=1).head().assign(person=[f"A{number}" for number in range(1, 6)])
    write(new[["person", "age", "school", "sector"]], folder / "applicants.csv")
