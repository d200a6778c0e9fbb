"""Each person's estimated outcome under a regime, and under every fixed sequence of arms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from typing import Self

import numpy as np

from .._numerics.arrays import Bools, Floats, Indices
from .._numerics.choice import indicators
from .._numerics.estimate import Estimate
from .._numerics.seeds import as_seed
from .._regimes.backward import FittedStage, RegimeRecord
from .._regimes.stages import at_stage, noted
from .._rewards.estimators import IPW, estimate_rewards
from .._rewards.variance import Variance
from .._rules.base import policy_of
from .._study.arms import arm_codes
from .._study.study import Sample, with_arms
from .policy_value import PolicyValue


@dataclass(frozen=True)
class Step:
    """One stage, for every row. Whoever did not face it is put down as certain of the control."""

    policy: Floats  # (n, arms)
    propensity: Floats  # (n, arms)
    benefit: Floats  # (n, arms), given that the regime is followed afterwards

    @classmethod
    def gather(cls, parts: Sequence[Self], fold: Indices) -> Self:
        return cls(
            **{key: _pick([vars(part)[key] for part in parts], fold) for key in vars(parts[0])}
        )


@dataclass(frozen=True)
class Paths:
    """All that valuing a regime needs."""

    record: RegimeRecord
    whole: Sample
    values: Floats  # (n, 1 + sequences): the regime, then the sequences in lexical order
    residual: Floats  # (n,), of the outcome, at the last decision faced
    steps: list[Step]
    warnings: tuple[Warning, ...]

    @classmethod
    def gather(cls, parts: Sequence[Self], fold: Indices) -> Self:
        """Take each row from the part that held it out."""
        return replace(
            parts[0],
            values=_pick([part.values for part in parts], fold),
            residual=_pick([part.residual for part in parts], fold),
            steps=[
                Step.gather(each, fold)
                for each in zip(*(part.steps for part in parts), strict=True)
            ],
            warnings=tuple(warning for part in parts for warning in part.warnings),
        )

    @cached_property
    def taken(self) -> list[Floats]:
        taken = []
        for fitted, faced in zip(self.record.stages, self._faced, strict=True):
            stage, arm = fitted.stage, np.zeros(len(faced), np.intp)
            arm[faced] = arm_codes(
                "A", self.whole.target["A"][stage.name]["arm"][faced], stage.classes
            )
            taken.append(indicators(arm, len(stage.classes)))
        return taken

    @cached_property
    def variance(self) -> Variance:
        """Treat each sequence as an arm, for the safeguards of the intervals."""
        chance = _over_sequences([step.propensity for step in self.steps])
        taken, outcome = _over_sequences(self.taken) > 0, self.whole.target["Y"]
        return Variance(self.whole.sampling, taken, chance, self.residual, outcome)

    def at_level(self, level: float, extra: float = 0.0) -> PolicyValue:
        variance, sign, own = self.variance, self.record.sign, self.values[:, 0]
        followed = _over_sequences([step.policy for step in self.steps])
        labels = [fitted.stage.classes.tolist() for fitted in self.record.stages]
        gains: dict[tuple[object, ...], Estimate] = {}
        for at, arms in enumerate(product(*labels), start=1):
            fixed = [
                indicators(faced * known.index(arm), len(known))
                for arm, known, faced in zip(arms, labels, self._faced, strict=True)
            ]
            change = own - self.values[:, at]
            change[np.abs(change) <= 1e-12 * np.abs(own).max()] = 0.0
            gains[arms] = variance.mean(
                sign * change, sign * (followed - _over_sequences(fixed)), level, extra
            )
        weight = self.whole.sampling.weight * self._faced[0]
        shares = weight @ self.steps[0].policy / weight.sum()
        controls, *_, last = gains.values()
        return PolicyValue(
            float(shares[1:].sum()),
            variance.mean(own, followed, level, extra),
            last if len(gains) == 2 ** len(labels) else None,
            controls,
            gain_over=gains,
            shares=dict(zip(labels[0], shares.tolist(), strict=True)),
        )

    @property
    def _faced(self) -> list[Bools]:
        return [self.whole.target["A"][each.stage.name]["faced"] for each in self.record.stages]


def follow_paths(
    record: RegimeRecord, whole: Sample, is_test: Bools, rewards: str | IPW | None
) -> Paths:
    """Go back through the stages, with an outcome for each way of going on from there.

    Each outcome gets models of its own, which never see the test rows. ``rewards`` replaces those
    of the stages' rules.
    """
    outcome = whole.target["Y"]
    values, residual = np.column_stack([outcome, outcome]), np.full(len(whole), np.nan)
    steps: list[Step] = []
    warnings: dict[tuple[str, type[Warning]], Warning] = {}
    for fitted in record.stages[::-1]:
        with at_stage(fitted.stage.name):
            # After the last decision there is only the outcome itself.
            later = values if steps else outcome[:, None]
            under, propensity, left, raised = _estimate(fitted, whole, is_test, later, rewards)
            policy = _policy(fitted, whole, is_test)
        regime, sequences = under[0], under[1:] if steps else under
        steps.append(Step(policy, propensity, record.sign * (regime - regime[:, :1])))
        values = np.column_stack(
            [np.vecdot(policy, regime), *sequences.transpose(2, 0, 1).reshape(-1, len(whole))]
        )
        residual = np.where(np.isnan(residual), left, residual)
        warnings |= {
            (fitted.stage.name, type(each)): each for each in noted(fitted.stage.name, raised)
        }
    residual = np.where(np.isnan(residual), outcome - whole.sampling.mean(outcome), residual)
    return Paths(record, whole, values, residual, steps[::-1], tuple(warnings.values()))


def _estimate(
    fitted: FittedStage, whole: Sample, is_test: Bools, outcomes: Floats, given: str | IPW | None
) -> tuple[Floats, Floats, Floats, list[Warning]]:
    """Return ``(outcomes, n, arms)`` net of cost, and the propensities, residuals and warnings."""
    stage, rule, rows = fitted.stage, fitted.layers.core, fitted.stage.rows(whole)
    under = np.repeat(outcomes.T[..., None], len(stage.classes), axis=2)
    propensity, residual = np.ones(under.shape[1:]), np.full(len(whole), np.nan)
    goal, seed = rule.record_.goal, as_seed(rule.random_state)
    warnings: list[Warning] = []
    train, test = rows[~is_test[rows]], rows[is_test[rows]]
    for at, outcome in enumerate(outcomes.T):
        study = with_arms(fitted.seen(stage.sample(whole, train, outcome)), stage.classes)
        nuisances, own = estimate_rewards(given or rule.rewards, study, seed)
        parts = [(train, own)]
        if len(test):
            study = with_arms(fitted.seen(stage.sample(whole, test, outcome)), stage.classes)
            parts.append((test, nuisances.rewards(study)))
        for part, rewards in parts:
            under[at, part] = rewards.by_arm - goal.sign * goal.costs(stage.classes)
            warnings += rewards.warnings
            if not at:
                propensity[part], residual[part] = (
                    rewards.variance.propensity,
                    rewards.variance.residual,
                )
    return under, propensity, residual, warnings


def _policy(fitted: FittedStage, whole: Sample, is_test: Bools) -> Floats:
    stage, rows = fitted.stage, fitted.stage.rows(whole)
    policy = indicators(np.zeros(len(whole), np.intp), len(stage.classes))
    # A budget must be met on the rows that are valued.
    for part in (rows[~is_test[rows]], rows[is_test[rows]]):
        if len(part):
            sample = fitted.seen(stage.sample(whole, part, whole.target["Y"]))
            policy[part] = policy_of(fitted.layers.core, sample)
    return policy


def _over_sequences(by_stage: Sequence[Floats]) -> Floats:
    """Multiply ``(n, arms)`` of each stage out to ``(n, sequences)``."""
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), by_stage)


def _pick(parts: Sequence[Floats], fold: Indices) -> Floats:
    return np.array(parts)[fold, np.arange(len(fold))]
