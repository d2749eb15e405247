"""Studies in which the instrument and the outcome share a shape that is no sum of curves."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, Ridge

from benchmarks.designs import observe

LINEAR = {"propensity": LogisticRegression(), "outcome": Ridge(), "uptake": LogisticRegression()}


def terrain(random, n_rows):
    X = pd.DataFrame(random.uniform(-1, 1, (n_rows, 4)), columns=["east", "north", "age", "noise"])
    east, north, age, _ = X.to_numpy().T
    height, effect = np.sin(7 * east) * np.sin(7 * north), 1 + np.sin(4 * east) * np.sin(4 * age)
    return observe(
        random, X, lean=3 * height, baseline=3 * height, effect=effect, compliance=0.8, noise=0.5
    )


def schools(random, n_rows, n_schools=400):
    level, gain = random.normal(size=(2, n_schools))
    school, age = random.integers(n_schools, size=n_rows), random.normal(size=n_rows)
    X = pd.DataFrame({"age": age, "school": np.char.add("school ", school.astype(str))})
    shapes = {"lean": level[school], "baseline": level[school], "effect": 1 + gain[school]}
    return observe(random, X, **shapes, compliance=0.8, noise=0.3)


def arguments(data):
    return {"X": data.X, "y": data.y, "treatment": data.treatment, "instrument": data.instrument}


def leftover(model):
    return model.summary().to_dict()["diagnostics"]["leftover_confounding"]


def matches(random, n_rows, n_buyers=60, n_shops=30):
    """Who suits which shop, which neither column shows alone."""
    tastes, wares = random.choice([-1, 1], (n_buyers, 2)), random.choice([-1, 1], (n_shops, 2))
    buyer, shop = random.integers(n_buyers, size=n_rows), random.integers(n_shops, size=n_rows)
    X = pd.DataFrame({"age": random.normal(size=n_rows), "buyer": buyer, "shop": shop})
    X = X.assign(buyer=X.buyer.map("buyer {}".format), shop=X.shop.map("shop {}".format))
    match = (tastes[buyer] * wares[shop]).sum(1)
    return observe(random, X, lean=match, baseline=match, effect=1 + 0.5 * X.age.to_numpy())
