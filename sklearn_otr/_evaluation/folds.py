"""Fit a whole estimator in each fold, and repeat the folds where their seed matters."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Protocol

import numpy as np

from .._numerics.arrays import Floats, Indices
from .._numerics.sampling import Sampling
from .._progress import progress_line
from .._study.parameters import check_choice, check_count
from .._study.splitter import TreatmentKFold
from .._study.study import Sample
from .._warnings import first_of_each_kind
from .._workers import Workers
from .._wrappers.copies import check_refittable
from .._wrappers.layers import is_search, parts
from .._wrappers.splits import Splits, leaks, split_rows
from .policy_value import PolicyValue, gains_of, pooled

# In standard errors of a gain: how far the seed may move it, and what repeats then aim for.
_TOLERATED, _AIM = 0.13, 0.11
# Where every gain is this many standard errors, a repeat changes no verdict and hardly a digit.
_PLAIN, _TOLERATED_IF_PLAIN = 8.0, 0.16
_LEVEL = 0.95
_MAX_REPEATS, _CHEAP_UNITS = 25, 1000


class Round(Protocol):
    """One draw of the folds, in which every row was held out once."""

    @property
    def warnings(self) -> tuple[Warning, ...]: ...
    @property
    def instability(self) -> "Instability": ...
    def at_level(self, level: float) -> PolicyValue: ...


@dataclass(frozen=True)
class Instability:
    """How much the folds' rules disagree, as variances of the held-out value."""

    seed: float  # over draws of the folds
    shared: float  # the covariance between folds, which the usual standard error leaves out

    @classmethod
    def of(cls, by_fold: Floats, reach: Floats, sampling: Sampling) -> "Instability":
        """``by_fold`` is each row's payoff under each fold's rule; ``reach`` is its range.

        A fold's noise enters the other folds' rules. Two rules differ by one fold of training
        rows, so their disagreement measures how much (Efron and Stein). It is nil for a stable
        rule, and at most that of a coin toss.
        """
        totals = sampling.unit_totals(by_fold * sampling.weight)
        disagreement = (totals - totals[0]).var(axis=0, ddof=1)
        coin_toss = sampling.unit_totals(sampling.weight * reach) ** 2 / 4
        shared = np.minimum((len(by_fold) - 1) * disagreement, coin_toss).sum()
        return cls(float(disagreement.sum()), float(shared))


@dataclass(frozen=True)
class HeldOut:
    """Every draw of the folds."""

    rounds: list[Round]
    first: PolicyValue  # the first round's result at 95%, which chose the number of rounds

    @property
    def warnings(self) -> tuple[Warning, ...]:
        return first_of_each_kind(warning for each in self.rounds for warning in each.warnings)

    def at_level(self, level: float) -> PolicyValue:
        first = self.first if level == _LEVEL else self.rounds[0].at_level(level)
        return pooled([first, *(each.at_level(level) for each in self.rounds[1:])])


@dataclass(frozen=True)
class Plan:
    """How rows are to be held out."""

    cv: Any
    n_repeats: int | str
    seed: int
    workers: Workers
    verbose: bool = False

    def check(self, estimator: Any) -> None:
        check_refittable(estimator, "A held-out value refits the whole estimator in each fold")
        if not self.is_splitter:
            check_count("cv", self.cv, 2)
        if isinstance(self.n_repeats, str):
            check_choice("n_repeats", self.n_repeats, ["auto"], "a number")
        elif (
            check_count("n_repeats", self.n_repeats, 1) > 1
            and self.is_splitter
            and not isinstance(self.cv, TreatmentKFold)
        ):
            raise ValueError(
                f"n_repeats={self.n_repeats} draws the folds again, which this cv cannot do. Pass "
                "a number of folds, or TreatmentKFold."
            )

    @property
    def is_splitter(self) -> bool:
        return not (self.cv is None or isinstance(self.cv, Integral | float | str))

    def splits(self, sample: Sample, repeat: int = 0) -> Splits:
        """Return the folds, having checked that they are honest."""
        cv = self.cv
        if repeat or not self.is_splitter:
            # Neighbouring seeds must not share their repeats.
            seed = np.random.SeedSequence([self.seed, repeat]).generate_state(1)[0]
            count = cv.n_splits if self.is_splitter else cv
            cv = TreatmentKFold(count, random_state=int(seed) if repeat else self.seed)
        rows, groups = np.arange(len(sample)), sample.sampling.cluster
        splits = split_rows(cv, sample.covariates.table, sample.target, groups, sample.kept)
        if not np.array_equal(np.sort(np.concatenate([test for _, test in splits])), rows):
            raise ValueError("cv must hold out every row exactly once. Use TreatmentKFold.")
        if leaks(splits, rows if groups is None else groups):
            raise ValueError(
                "cv puts a row or a cluster of groups in both the training and the test rows of a "
                "fold. Use TreatmentKFold, which keeps clusters whole."
            )
        return [(train, test) for train, test in splits if len(test)]

    def run(
        self,
        estimator: Any,
        sample: Sample,
        fit_fold: Callable[[Any, Any, Indices, Indices, int], Any],
        join: Callable[[Any, Sequence[Any], Splits], Round],
    ) -> HeldOut:
        """Call ``fit_fold`` for each fold, and ``join`` for each draw of them."""
        self.check(estimator)
        rounds: list[Round] = []
        wanted = 1 if isinstance(self.n_repeats, str) else self.n_repeats
        splits = self.splits(sample)
        with progress_line(wanted * len(splits), "folds", self.verbose) as line:
            while len(rounds) < wanted:
                if rounds:
                    splits, line.total = self.splits(sample, len(rounds)), wanted * len(splits)
                jobs = [(fit_fold, estimator, sample, *split, self.seed) for split in splits]
                folds = self.workers.run(_in_fold, jobs, lambda _: line.advance(1))
                rounds.append(join(sample, folds, splits))
                if len(rounds) == 1:
                    first = rounds[0].at_level(_LEVEL)
                    if self.n_repeats == "auto" and not self.is_splitter:
                        wanted = _repeats(rounds[0], first, estimator, sample.sampling.n_units)
        return HeldOut(rounds, first)


def back_in_order(splits: Splits) -> Indices:
    """Return what puts the folds' test rows, laid end to end, back in their order."""
    return np.argsort(np.concatenate([test for _, test in splits]))


@contextmanager
def noting_fold(n_rows: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        error.add_note(
            f"This arose in a cross-validation fold, on {n_rows} of the rows. If the whole "
            "study fits, use more folds, or skip them with BootstrapOTR(cv=None)."
        )
        raise


def _in_fold(
    fit_fold: Callable[..., Any], estimator: Any, sample: Sample, train: Indices, *rest: Any
) -> Any:
    with noting_fold(len(train)):
        return fit_fold(estimator, sample, train, *rest)


def _repeats(first: Round, result: PolicyValue, estimator: Any, n_units: int) -> int:
    """Return as many draws as tame the seed, as far as they are cheap."""
    affordable = int(_MAX_REPEATS * min(_CHEAP_UNITS / n_units, 1) ** 1.5)
    if affordable < 2 or not first.instability.seed or any(map(_is_slow, parts(estimator))):
        return 1
    gains = gains_of(result).values()
    movement = math.sqrt(first.instability.seed) / min(gain.std_error for gain in gains)
    is_plain = all(gain.estimate > _PLAIN * gain.std_error for gain in gains)
    if movement < (_TOLERATED_IF_PLAIN if is_plain else _TOLERATED):
        return 1
    return min(math.ceil((movement / _AIM) ** 2), affordable)


def _is_slow(part: Any) -> bool:
    is_ensemble = hasattr(part, "n_estimators") or hasattr(part, "max_bins")
    return is_search(part) or is_ensemble or getattr(part, "l1_penalty", 0) == "auto"
