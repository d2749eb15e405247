"""`IVDL`, the scikit-learn estimator."""

import copy
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted
from torch import nn

from ivdl_torch.checks.overidentification import OveridentificationTest
from ivdl_torch.checks.validity import ValidityTest, validity_test
from ivdl_torch.design import resolve
from ivdl_torch.errors import InputError, IVDLWarning
from ivdl_torch.estimator import fitting, new_rows
from ivdl_torch.estimator.candidates import rank_models
from ivdl_torch.estimator.doses import best_dose, change, dose_response, expected_outcome
from ivdl_torch.estimator.each_instrument import overidentification_test
from ivdl_torch.estimator.encoders import fit_arrays, with_frozen
from ivdl_torch.estimator.fitting import honest_halves, setting_values
from ivdl_torch.estimator.refusals import check_applies
from ivdl_torch.inference import ComplierEstimate, Estimate, Summary
from ivdl_torch.inference.bounds import ate_bounds
from ivdl_torch.inference.comparison import comparison_table
from ivdl_torch.inference.compliers import (
    Compliers,
    check_monotone,
    describe_compliers,
    quantile_effects,
)
from ivdl_torch.inference.first_stage import dose_weights
from ivdl_torch.inference.groups import tabulate
from ivdl_torch.inference.heterogeneity import Calibration, Ranking, calibrate, rank
from ivdl_torch.inference.importance import permutation_importance
from ivdl_torch.inference.outcomes import outcome_table
from ivdl_torch.inference.projection import project
from ivdl_torch.inference.sensitivity import Sensitivity, sensitivity_of
from ivdl_torch.persistence.fitted import Fitted, read_fitted, write_fitted
from ivdl_torch.persistence.folder import local_model, reading
from ivdl_torch.persistence.legacy import migrated
from ivdl_torch.persistence.onnx_file import write_onnx
from ivdl_torch.persistence.pickling import pickled, unpickled
from ivdl_torch.policy.costs import fitted_costs
from ivdl_torch.policy.decisions import Policy, PolicyTree, policy_tree, threshold_policy
from ivdl_torch.policy.trees import Tree, subgroup_tree, tree_limits
from ivdl_torch.settings import Clipping, Network, Nuisances, as_group, direction
from ivdl_torch.urls import Address

LAST_STAGE = ("method", "residual", "final", "weighting", "network", "better", "effort")
GROUPS: dict[str, Any] = {"nuisances": Nuisances, "network": Network, "clipping": Clipping}


def fitted_part(name: str) -> Any:
    def put(model: "IVDL", value: Any) -> None:
        model._fitted = replace(model.fitted_, **{name: value})

    return property(lambda model: getattr(model.fitted_, name), put)


class IVDL(BaseEstimator):
    """Each row's treatment effect, identified by an instrument.

    The arguments up to ``missing_outcomes`` are those of `ivdl_torch.settings.Settings`, and are
    checked by `fit`. ``nuisances``, ``network`` and ``clipping`` also take dicts.

    All results allow for sample weights and clusters. Tables have the columns ``value``,
    ``stderr``, ``lower``, ``upper`` and ``p_value``, and their intervals miss a share ``alpha``
    of the time. A model that was saved without its rows gives only the averages and `compare`.

    With arms, a method that takes ``arm`` answers for that one against the reference. Without it, a
    table has a row for every arm. `for_arm` serves the plots and the other methods.

    Args:
        encoder: A module from rows of ``X``, of any shape, to vectors. Each fold trains a copy.
        drop_missing: Leave out rows that lack the outcome, treatment, instrument, weight,
            stratum, cluster or absorbed level.
        trainer: Arguments for Lightning's ``Trainer``, such as ``{"accelerator": "gpu"}``.
        verbose: 1 shows a progress bar.

    Attributes:
        scores_: Each training row's fold, nuisance values, scores and out-of-fold effect.
        arms_: With arms, their sorted labels, less the reference.
        outcomes_: The outcomes' names, which for an array of several are ``y0`` and so on.
        history_: The held-out losses of each network.
    """

    _fitted: Fitted | None = None
    scores_, covariates_ = map(fitted_part, ["scores", "covariates"])
    history_, schema_, network_ = map(fitted_part, ["history", "schema", "network"])
    summary_, totals_, reading_ = map(fitted_part, ["summary", "totals", "reading"])

    __metadata_request__fit: ClassVar = {"treatment": True, "instrument": True}
    __metadata_request__score: ClassVar = {"treatment": True, "instrument": True}

    def __init__(
        self,
        *,
        method: str = "rdl2",
        residual: str = "h3",
        final: Any = "auto",
        weighting: str = "precision",
        nuisances: Nuisances | Mapping[str, Any] | str | None = None,
        network: Network | Mapping[str, Any] | None = None,
        clipping: Clipping | Mapping[str, Any] | None = None,
        folds: int | None = None,
        repeats: int | None = None,
        treated_value: Any = None,
        random_state: int | None = None,
        better: str = "higher",
        instrument_type: str = "binary",
        treatment_type: str = "binary",
        reference_arm: Any = None,
        find_strata: bool = True,
        effort: float = 1.0,
        bandwidth: float | None = None,
        horizon: float | None = None,
        survival: str = "restricted_mean",
        missing_outcomes: str = "refuse",
        encoder: nn.Module | None = None,
        drop_missing: bool = False,
        trainer: Mapping[str, Any] | None = None,
        verbose: int = 0,
    ) -> None:
        self.method = method
        self.residual = residual
        self.final = final
        self.weighting = weighting
        self.nuisances = nuisances
        self.network = network
        self.clipping = clipping
        self.folds = folds
        self.repeats = repeats
        self.treated_value = treated_value
        self.random_state = random_state
        self.better = better
        self.instrument_type = instrument_type
        self.treatment_type = treatment_type
        self.reference_arm = reference_arm
        self.find_strata = find_strata
        self.effort = effort
        self.bandwidth = bandwidth
        self.horizon = horizon
        self.survival = survival
        self.missing_outcomes = missing_outcomes
        self.encoder = encoder
        self.drop_missing = drop_missing
        self.trainer = trainer
        self.verbose = verbose

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        treatment: Any,
        instrument: Any = None,
        controls: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        instrument_propensity: Any = None,
        nuisance_values: Any = None,
        strata: Any = None,
        frequency_weight: Any = None,
        running: Any = None,
        cutoff: float | None = None,
        absorb: Any = None,
        event: Any = None,
    ) -> Self:
        """Learn the effect of ``treatment`` on ``y`` as a function of ``X``.

        Args:
            X: What the effect may vary with, or ``None``.
            y: The outcome, a table or a dict of several, or a scikit-survival array.
            treatment: What each case chose: one of two values, a dose or an arm.
            instrument: The nudge, which is random given ``X`` and ``controls``. It has two values,
                unless ``instrument_type`` is general.
            controls: Columns for the nuisance models only.
            sample_weight: Sampling weights.
            groups: Cluster labels, for rows that are not independent: one column or two.
            instrument_propensity: The known chance that the instrument is 1, or one for each row.
            nuisance_values: Out-of-fold values that need no learning, by the nuisance's name.
            strata: The groups within which the instrument was drawn: a column, or several whose
                combinations are the groups.
            frequency_weight: How many identical rows each one stands for.
            running: In place of ``instrument``, the score of a regression discontinuity.
            cutoff: The value of ``running`` from which the rule changes.
            absorb: One column or several, each of whose levels has an additive fixed effect.
            event: True where ``y`` is the time of an event, and false where it was censored.
        """
        self._fitted = None
        roles = {"treatment": treatment, "instrument": instrument, "controls": controls}
        design = {"sample_weight": sample_weight, "groups": groups}
        design |= {"strata": strata, "frequency_weight": frequency_weight}
        known = {"instrument_propensity": instrument_propensity, "nuisance_values": nuisance_values}
        design |= {"running": running, "cutoff": cutoff, "absorb": absorb, "event": event}
        roles |= design | known | {"drop_missing": self.drop_missing}
        return self._keep(fit_arrays(X, y, roles, self._parameters())[0])

    def refit(self, **changes: Any) -> Self:
        """A new model with another last stage, on this one's nuisance values.

        ``method``, ``residual``, ``final``, ``weighting``, ``network``, ``better`` and ``effort``
        may change. A curve that bends fits the nuisances of its line again.
        """
        fitted = self._for("refit")
        if others := [name for name in changes if name.partition("__")[0] not in LAST_STAGE]:
            raise InputError(f"refit changes only {', '.join(LAST_STAGE)}; not {others[0]}.")
        if (kept := fitted.parts[0].kept) is None or kept.rows.count < fitted.schema.n_rows:
            raise InputError(
                "refit needs the nuisance values of every row. A streamed or shared model lacks "
                "them, as does one that was saved without rows=True. Call fit."
            )
        model = clone(self).set_params(**setting_values(fitted.parameters))
        model.set_params(**{"better": self.better} | changes)
        return model._keep(with_frozen(fitting.refit(fitted, model._parameters()), fitted.frozen))

    def score(
        self,
        X: Any,
        y: Any,
        *,
        treatment: Any = None,
        instrument: Any = None,
        controls: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        instrument_propensity: Any = None,
        strata: Any = None,
        frequency_weight: Any = None,
        absorb: Any = None,
        event: Any = None,
    ) -> float:
        """Minus the error against effect scores on held-out data; see `rank_models`."""
        check_is_fitted(self)
        if treatment is None or instrument is None:
            raise InputError(
                "score needs treatment and instrument. A search passes them on only after "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        roles = {"treatment": treatment, "instrument": instrument, "controls": controls}
        design = {"sample_weight": sample_weight, "groups": groups}
        design |= {"strata": strata, "frequency_weight": frequency_weight}
        design |= {"instrument_propensity": instrument_propensity, "absorb": absorb, "event": event}
        return float(rank_models({"": self}, X, y, **roles, **design)["score"].iloc[0])

    def effect(self, X: Any, *, dose: Any = None, baseline: Any = None) -> np.ndarray:
        """Each row's effect of treatment against none, in the outcome's units.

        With a dose it is that of one unit more, and with arms it has a column for each of `arms_`.
        With several outcomes its shape is ``(rows, outcomes)``, and any arms come last.

        Given ``dose`` and ``baseline``, each a number or one for each row, it is the effect of
        going from that to this. Without them, a curve gives its mean slope, as a dose does.
        """
        if dose is None and baseline is None:
            return new_rows.effects(self.fitted_, X, self.trainer)
        return change(self._for("expected_outcome"), X, dose, baseline, self.trainer)

    def expected_outcome(self, X: Any, dose: Any) -> np.ndarray:
        """Each row's mean outcome had it been given a ``dose``: a number, or one for each row.

        With ``None`` for ``X``, it is the average over the rows of the fit, at each dose.
        """
        return expected_outcome(self._for("expected_outcome"), X, dose, self.trainer)

    def dose_response(self, doses: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The mean outcome had everyone had each dose, by default over the instrument's reach.

        ``band_lower`` and ``band_upper`` hold at all of these doses together.
        """
        return dose_response(self._for("dose_response"), doses, alpha)

    def predict(self, X: Any) -> np.ndarray:
        """The same as `effect`."""
        return self.effect(X)

    def effect_interval(self, X: Any, alpha: float = 0.05) -> tuple[np.ndarray, np.ndarray]:
        """Each row's lower and upper bound. Their coverage is measured, not proven."""
        _, lower, upper = new_rows.effect_and_interval(self.fitted_, X, alpha, self.trainer)
        return lower, upper

    def explain(self, X: Any, arm: Any = None, background: Any = None) -> pd.DataFrame:
        """Each column's additive share of each row's effect, as sampled Shapley values.

        A row's shares and ``attrs["baseline"]`` add up to its effect. They are against the rows of
        ``background``, or else of the fit, or else of ``X``. They describe the fit, not causes.
        """
        return new_rows.explain(self._for("explain").part(arm), X, background, self.trainer)

    def recommend(self, X: Any, cost: Any = 0.0) -> np.ndarray:
        """The treatment's own labels: treated where the gain exceeds ``cost``.

        The gain is the effect, or minus it if lower is ``better``. ``cost`` is a number, or one for
        each row. With arms, the one that gains most net of its cost is chosen, and ``cost`` may be
        a dict by arm, or have a column for each of `arms_`.

        With a curve it is the best dose within the instrument's reach, and ``cost`` is per unit.
        """
        if resolve(self._for("recommend").schema).treatment.chooses_dose:
            return best_dose(self.fitted_, X, cost, direction(self.better), self.trainer)
        return new_rows.recommend(
            self._for("recommend"), direction(self.better) * self.effect(X), cost, X
        )

    def coefficients(self, arm: Any = None) -> pd.Series:
        """The intercept and slopes of a ``linear`` or ``lasso`` last stage, in the data's units."""
        return new_rows.coefficients(self.fitted_.part(arm))

    def encode(self, X: Any) -> np.ndarray:
        """The scaled and one-hot features that the last stage sees, as float32.

        If it tells a category's rare levels apart, their shared feature holds each one's number.
        """
        return new_rows.encode(self._for("encode"), X, self.trainer)

    def ate(self, arm: Any = None, against: Any = None, *, X: Any = None) -> Estimate:
        """The average effect over everyone. An arm's is ``against`` the reference, or another.

        With ``X``, it is that over the population which those rows are a sample of. They may also
        come first, as in EconML.
        """
        if X is None and (np.ndim(arm) or hasattr(arm, "columns")):
            arm, X = None, arm
        fitted = self.fitted_ if X is None else self._for("ate")
        if X is not None and (against is None or fitted.place(arm)):
            base = fitted.part(against) if against is not None and fitted.place(against) else None
            return new_rows.average_over(fitted.part(arm), base, X, self.trainer)
        if against is None or not fitted.place(against):
            return fitted.part(arm).totals.ate()
        if arm is None:
            raise InputError("against needs an arm to compare. Name that as arm.")
        if not fitted.place(arm):
            return replace(other := self.ate(against, X=X), value=-other.value)
        return fitted.totals.moments.difference(fitted.place(arm) - 1, fitted.place(against) - 1)

    def late(self) -> ComplierEstimate:
        """The average effect among compliers, whose treatment the instrument changes."""
        return self._for("late").totals.late()

    def dose_weights(self, alpha: float = 0.05) -> pd.DataFrame:
        """The share of the LATE that is the slope ``from`` one dose ``to`` the next."""
        return dose_weights(self._for("dose_weights").scored, alpha)

    def for_arm(self, arm: Any) -> Self:
        """The model of one arm against the reference, for its plots and policies."""
        return self._holding(self.fitted_.part(arm))

    def for_outcome(self, outcome: Any) -> Self:
        """The model of one of `outcomes_`, which answers every question."""
        known, name = self.fitted_.by_outcome, str(outcome)
        if (own := known.get(name) or known.get(f"y{name}")) is None:
            raise InputError(
                f"The model has no outcome {name!r}; it has {', '.join(map(repr, known))}."
            )
        return self._holding(replace(own, reading=self.fitted_.reading))

    def outcome_table(self, average: str = "ate", alpha: float = 0.05) -> pd.DataFrame:
        """The ``ate`` or the ``late`` of each outcome, with Romano and Wolf's ``adjusted_p_value``.

        Those hold the chance of any false rejection. The intervals are for one outcome at a time.
        """
        if not self.fitted_.outcomes:
            raise InputError("outcome_table() needs several outcomes. Give y as a table of them.")
        return outcome_table(self.summary().to_dict(), average, alpha)

    def summary(self) -> Summary:
        """The averages, what was chosen, the diagnostics, the warnings and the verdict."""
        return self.fitted_.summary

    def compare(self, alpha: float = 0.05, arm: Any = None) -> pd.DataFrame:
        """The rows ``ols``, ``2sls``, ``itt``, ``late`` and ``ate``, and levels to read them by.

        The first two are linear in the covariates, the controls and indicators of the strata or
        fixed effects. A general instrument has no ``itt``, and arms have no ``late``.
        ``attrs["verdict"]`` says which to use.
        """
        table = self.fitted_.by_arm(
            lambda part: comparison_table(part.summary.to_dict(), alpha), arm
        )
        table.attrs["verdict"] = self.summary().verdict.text
        return table

    def compliers(self, alpha: float = 0.05) -> Compliers:
        """Their share, their covariates beside everyone's, and their mean outcomes."""
        fitted = self._for("compliers")
        check_monotone(self.summary().to_dict()["diagnostics"], "Describing the compliers")
        return describe_compliers(fitted.scored, alpha)

    def quantile_effects(
        self, quantiles: float | Sequence[float] = (0.25, 0.5, 0.75), alpha: float = 0.05
    ) -> pd.DataFrame:
        """How far the treatment moves quantiles of the compliers' outcome."""
        fitted = self._for("quantile_effects")
        check_monotone(self.summary().to_dict()["diagnostics"], "A quantile effect")
        return quantile_effects(fitted.scored, quantiles, alpha)

    def bounds(self) -> tuple[float, float]:
        """The least and greatest ATE on a two-valued outcome, if compliers may be untypical."""
        return ate_bounds(self._for("bounds").scored)

    def validity_test(self) -> ValidityTest:
        """Whether the outcome's distribution refutes the instrument."""
        fitted = self._for("validity_test")
        check_monotone(self.summary().to_dict()["diagnostics"], "The validity test", warn=False)
        return validity_test(fitted.scored)

    def overidentification_test(self) -> OveridentificationTest:
        """Whether the instrument's columns agree on the ATE. It fits the nuisances for each.

        With one column, or over twenty, it compares three ranges of the first stage instead.
        """
        return overidentification_test(self._for("overidentification_test"), self.trainer)

    def sensitivity(self) -> Sensitivity:
        """How strong an unrecorded cause of the instrument and the outcome would overturn the LATE.

        The result sets that beside each recorded column, and bounds the LATE at any strength.
        """
        return sensitivity_of(self._for("sensitivity").scored, self.late())

    def ate_by(
        self, by: Any, bins: int | None = None, alpha: float = 0.05, arm: Any = None
    ) -> pd.DataFrame:
        """The average effect within groups, beside the mean ``predicted`` out of fold.

        ``difference_p_value``, the same in every row, is that of one effect in all the groups.

        Args:
            by: The name of a covariate, control or absorbed column, a list of names, or a value
                for each row of the fit, in its order.
            bins: Cut a number into this many ranges of about equal size.
            alpha: One less the level of the intervals.
        """
        return self.fitted_.by_arm(lambda part: tabulate(part.scored, by, bins, "ate", alpha), arm)

    def late_by(self, by: Any, bins: int | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The complier average and its ``robust_set`` within groups, which are as in `ate_by`."""
        check_applies("late_by", next(iter(self.fitted_.by_outcome.values())))
        return self.fitted_.by_arm(lambda part: tabulate(part.scored, by, bins, "late", alpha))

    def projection(
        self, columns: str | Sequence[str] | None = None, alpha: float = 0.05, arm: Any = None
    ) -> pd.DataFrame:
        """The linear function of named covariates or controls that is closest to the effect.

        The default is all the covariates. A term that the earlier ones determine is NaN.
        """
        return self.fitted_.by_arm(lambda part: project(part.scored, columns, alpha), arm)

    def calibration(self, groups: int = 5, alpha: float = 0.05, arm: Any = None) -> Calibration:
        """Whether the predicted variation is real, and the effects by its quantiles."""
        return calibrate(self.fitted_.part(arm).scored.scores, groups, alpha)

    def ranking(self, alpha: float = 0.05, arm: Any = None) -> Ranking:
        """How well the predictions order the rows: the TOC curve, AUTOC and Qini."""
        return rank(self.fitted_.part(arm).scored.gains(self.better), alpha)

    def importance(self, arm: Any = None) -> pd.DataFrame:
        """How much the predicted effect moves with each covariate, largest first.

        ``change`` is a standard deviation in the outcome's units, and ``share`` the covariate's
        part of the sum of their squares. Both describe the fit: `calibration` says if it is real.
        """
        return self._for("importance").by_arm(
            lambda part: permutation_importance(part.scored, self._kept_effects(part)), arm
        )

    def policy(self, cost: Any = 0.0, budget: float | None = None) -> Policy:
        """The rule that treats where the gain exceeds the cost, and what it gains.

        Args:
            cost: That of treating a row, in the outcome's units: a number, the name of a
                covariate or control, or a value for each row of the fit.
            budget: The largest share of rows that may be treated.
        """
        scored, effects = self._for("policy").scored, self._kept_effects(self.fitted_)
        return threshold_policy(scored, effects, fitted_costs(scored, cost), budget, self.better)

    def subgroup_tree(
        self, depth: int = 3, min_share: float = 0.05, alpha: float = 0.05, arm: Any = None
    ) -> Tree:
        """Subgroups of like effect, each of about ``min_share`` of the rows or more.

        One half of the clusters chooses the splits and the other measures the leaves.
        """
        limits = tree_limits(depth, min_share)
        return subgroup_tree(
            honest_halves(self._for("subgroup_tree").part(arm), self.trainer), limits, alpha
        )

    def policy_tree(
        self,
        cost: Any = 0.0,
        depth: int = 2,
        min_share: float = 0.05,
        alpha: float = 0.05,
        budget: float | None = None,
    ) -> PolicyTree:
        """A rule that people can read, chosen and measured as `subgroup_tree` is.

        ``cost`` and ``budget`` are as in `policy`.
        """
        limits, labels = tree_limits(depth, min_share), self.fitted_.schema.treatment
        costs = fitted_costs(self._for("policy_tree").scored, cost)
        halves = honest_halves(self.fitted_, self.trainer)
        return policy_tree(halves, labels, costs, budget, limits, alpha, self.better)

    def export_onnx(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the effect network for serving. Its input is what `encode` gives.

        That of a curve also takes a ``dose`` for each row, and gives the ``expected_outcome``.
        """
        write_onnx(self._for("export_onnx").network, self.fitted_.schema, path, overwrite)

    def save(
        self, folder: str | os.PathLike[str], overwrite: bool = False, *, rows: bool = False
    ) -> None:
        """Write the model, its preprocessing and its summary as safetensors and JSON.

        With ``rows``, the folder also holds the study's data and scores, so that the loaded model
        answers every question.
        """
        parameters = self.fitted_.parameters | {"better": self.better}
        write_fitted(replace(self.fitted_, parameters=parameters), folder, overwrite, rows)

    @classmethod
    def load(
        cls,
        folder: Address,
        *,
        module: nn.Module | None = None,
        trusted: Sequence[str] = (),
        backbone: Any = None,
    ) -> Self:
        """Open a saved model on the CPU, where it stays until ``trainer`` is set. No code is run.

        Args:
            folder: What `save` wrote.
            module: A module of the same form, if the last stage or the encoder was yours.
            trusted: Names of further types that a scikit-learn last stage may be built from.
            backbone: Your own, as the fit was given it, or just the ``class_path`` that it named.
        """
        with local_model(folder) as path:
            fitted = read_fitted(path, module, trusted, backbone)
            with reading(path):
                return as_model(fitted, cls)

    def set_params(self, **params: Any) -> Self:
        """As in scikit-learn. A group's field is named like ``network__width``."""
        for key in [key for key in params if key.partition("__")[0] in GROUPS and "__" in key]:
            group, _, name = key.partition("__")
            current = as_group(group, params.get(group, getattr(self, group)), GROUPS[group])
            params[group] = as_group(group, vars(current) | {name: params.pop(key)}, GROUPS[group])
        return super().set_params(**params)

    @property
    def fitted_(self) -> Fitted:
        if self._fitted is None:
            raise NotFittedError("This model is not fitted yet. Call fit first.")
        return self._fitted

    @property
    def n_features_in_(self) -> int:
        if self.fitted_.has_encoder:
            raise AttributeError("An encoder reads rows of any shape.")
        return len(self.fitted_.schema.covariates.columns)

    @property
    def feature_names_in_(self) -> np.ndarray:
        if (encoder := self.fitted_.schema.covariates).numbered or not self.n_features_in_:
            raise AttributeError("The columns of X had no names.")
        return np.array(encoder.columns, dtype=object)

    @property
    def arms_(self) -> list[Any]:
        if not self.fitted_.schema.arms:
            raise AttributeError("Only a model whose treatment_type is arms has arms_.")
        return (
            self.fitted_.schema.arms[1:]
            if self.fitted_.outcomes
            else [part.schema.treatment.treated for part in self.fitted_.parts]
        )

    @property
    def outcomes_(self) -> list[str]:
        return list(self.fitted_.by_outcome)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        if fitted := state.pop("_fitted", None):
            state["_saved"] = pickled(fitted)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release's pickle gets the defaults of the settings that came later."""
        attributes = vars(IVDL()) | migrated(state)
        if saved := attributes.pop("_saved", None):
            attributes["_fitted"] = unpickled(saved)
        self.__dict__.update(attributes)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        memo[id(self)] = twin = copy.copy(self)
        twin.__dict__.update(copy.deepcopy(vars(self), memo))
        return twin

    def __sklearn_is_fitted__(self) -> bool:
        return self._fitted is not None

    def _parameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in IVDL._get_param_names()}

    def _for(self, question: str) -> Fitted:
        check_applies(question, self.fitted_)
        return self.fitted_

    def _kept_effects(self, fitted: Fitted) -> Callable[[pd.DataFrame], np.ndarray]:
        if fitted.has_encoder:
            return partial(new_rows.kept_effects, fitted, self.trainer)
        return self._holding(fitted).effect

    def _holding(self, fitted: Fitted) -> Self:
        model = copy.copy(self)
        model._fitted = fitted
        return model

    def _keep(self, fitted: Fitted) -> Self:
        self._fitted = fitted
        for sentence in fitted.summary.warnings:
            warnings.warn(sentence, IVDLWarning, stacklevel=3)
        return self


def as_model(fitted: Fitted, kind: type[IVDL] = IVDL) -> Any:
    """The estimator that holds this state."""
    model = kind(**fitted.parameters)
    model._fitted = fitted
    return model
