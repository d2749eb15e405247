"""Dose-response curves: the error beside a straight line and a sieve, the band and the test.

An interrupted run goes on where it stopped.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from econml.iv.sieve import DPolynomialFeatures, SieveTSLS
from econml.utilities import cross_product
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from benchmarks.curve_designs import DESIGNS, SHAPES, Doses, low_dimensional
from benchmarks.runner import Record, Results, in_percent, markdown
from benchmarks.trial import seeds
from ivdl_torch import IVDL

DEGREES = (1, 2, 3, 4, 5)  # The sieve is shown at whichever gave it the least error.
PUBLISHED = {"abs": 0.011, "sin": 0.006, "step": 0.020, "linear": 0.001}
PUBLISHED |= {"demand 1000": 0.21, "demand 5000": 0.062, "demand 10000": 0.037}


def fit(data: Doses, kind: str, seed: int) -> IVDL:
    return IVDL(instrument_type="general", treatment_type=kind, random_state=seed).fit(**data.roles)


def sieve(data: Doses, degree: int, covariate_degree: int) -> np.ndarray:
    """EconML's, on polynomials of standardised columns."""

    def standardised(given: object, *others: object) -> list[np.ndarray]:
        table = np.asarray(given, float).reshape(len(data.roles["y"]), -1)
        scaler = StandardScaler().fit(table)
        return [
            scaler.transform(np.asarray(e, float).reshape(-1, table.shape[1]))
            for e in (table, *others)
        ]

    dose, new_dose = standardised(data.roles["treatment"], data.dose)
    X, new_X = 0 * dose, 0 * new_dose
    if data.X is not None:
        X, new_X = standardised(data.roles["X"], data.X)
    curves, traits = PolynomialFeatures(degree), PolynomialFeatures(covariate_degree)
    model = SieveTSLS(
        t_featurizer=curves,
        x_featurizer=traits,
        z_featurizer=PolynomialFeatures(degree + 1),
        dt_featurizer=DPolynomialFeatures(degree),
    )
    model.fit(data.roles["y"], dose, X=X, Z=standardised(data.roles["instrument"])[0])
    # It predicts only differences, so the level comes from its second stage.
    terms = cross_product(curves.fit_transform(new_dose), traits.fit_transform(new_X))
    return model._model_Y.predict(np.column_stack([np.ones(len(terms)), terms]))


def error(design: str, seed: int) -> Record:
    data = DESIGNS[design](np.random.default_rng(seed))
    curve = fit(data, "curve", seed)
    bends = curve.summary().to_dict()["response"]["bends"]  # Otherwise it is the line's own fit.
    models = {"curve": curve, "dose": fit(data, "dose", seed) if bends else curve}
    found = {kind: model.expected_outcome(data.X, data.dose) for kind, model in models.items()}
    for degree in DEGREES:
        for other in (1,) if data.X is None else DEGREES[:3]:
            found[f"sieve {degree} {other}"] = sieve(data, degree, other)
    return {name: np.mean((each - data.truth) ** 2) / data.variance for name, each in found.items()}


def band(shape: str, seed: int) -> Record:
    model = fit(low_dimensional(shape, np.random.default_rng(seed)), "curve", seed)
    table = model.dose_response()
    truth = SHAPES[shape](table.index.to_numpy())
    return {
        "covers": bool(((table.band_lower < truth) & (truth < table.band_upper)).all()),
        "rejects": model.summary().to_dict()["response"]["linearity_p_value"] < 0.05,
    }


def row(design: str, runs: pd.DataFrame) -> Record:
    errors = runs[runs.method == "error"].drop(columns=["design", "method"]).astype(float)
    typical = errors.median() if design.startswith("demand") else errors.mean()
    figures = {"curve": typical["curve"], "line": typical["dose"]}
    figures |= {"sieve": typical.filter(like="sieve").min(), "published": PUBLISHED.get(design)}
    shown = {name: value and f"{value:.4f}" for name, value in figures.items()}
    return {"design": design, "fits": len(errors)} | shown


def error_table(records: pd.DataFrame) -> str:
    measured = records.design[records.method == "error"].unique()
    return markdown(
        row(name, records[records.design == name]) for name in DESIGNS if name in measured
    )


def band_table(records: pd.DataFrame) -> str:
    return markdown(
        {"design": name, "fits": len(runs), "the band holds the curve": in_percent(runs.covers)}
        | {"the test of linearity rejects": in_percent(runs.rejects)}
        for name, runs in records[records.method == "band"].groupby("design")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="*", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--repetitions", type=int, default=200, help="For the band and the test.")
    options, results = parser.parse_args(), Results("curves")
    warnings.simplefilter("ignore")
    for design in options.designs:
        results.run(design, "error", seeds(options.seeds), partial(error, design))
    for shape in ("sin", "linear"):
        results.run(shape, "band", seeds(options.repetitions), partial(band, shape))
    records = results.frame()
    print(error_table(records), band_table(records), sep="\n\n")


if __name__ == "__main__":
    main()
