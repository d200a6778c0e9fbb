"""Exact policy trees."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.arrays import Floats, Indices
from ..._numerics.choice import choose_arms
from ..._numerics.policy import Policy
from ..._numerics.seeds import RandomState
from ..._rewards.estimators import IPW
from ..._rewards.preferences import ByArm
from ..._solver.tree_search import Shape, TreeSearch, count_splits, whole_gains
from ..._study.encoding import FEWEST_ROWS
from ..._study.parameters import check_choice, check_count, check_number
from ..._study.study import Study
from ..._summary.numbers import number
from ..core.base import BaseRule
from ..core.evidence import training_evidence
from ..core.pricing import charged_to_budget, prohibitive_price, search_price
from ..core.record import Spending
from ..core.scores import own_columns
from ..core.task import Task, Training
from .model import Tree
from .splits import Binned

# A tree's spend moves in jumps, so its price needs a longer search than a line's.
_PRICE_FITS = 7


class TreeOTRClassifier(BaseRule[Tree]):
    """The shallow tree with the highest value: a rule that reads as a few segments of people.

    It maximises the training value, less ``penalty`` for each split, over every tree on the binned
    columns (Athey and Wager 2021). A category is split into any two sets of its levels, and gaps go
    to the better side. Under a budget the leaves are served in order of benefit for the price, and
    the last by lottery. The shared parameters and the other attributes are as for
    :class:`SmoothOTRClassifier`.

    Parameters
    ----------
    max_depth : {1, 2, 3}, default=2
        The most questions asked of one person. A search that would take too long is refused.
    max_bins : int, default=32
        A numeric column with more values is cut at its quantiles. A category with more levels, or
        with more than 12, is cut in order of their average effects; the summary says so.
    min_samples_leaf : int or "auto", default="auto"
        The fewest rows in a leaf. ``"auto"`` is ten for each arm, or the square root of the number
        of rows if that is more. Below ten, rare levels are not pooled.
    penalty : float or "auto", default="auto"
        What a split must gain, in outcome units per person in the study. ``"auto"`` asks for more
        than a search of this size finds in noise. Zero prunes nothing.

    Attributes
    ----------
    n_leaves_ : int
        One if everybody gets the same arm.
    penalty_ : float
        The penalty used.

    Examples
    --------
    >>> from sklearn_otr import TreeOTRClassifier, datasets
    >>> study = datasets.make_paper_setting(1, 2000, random_state=0)
    >>> TreeOTRClassifier().fit(study.X, study.A, study.Y).predict([[-2, 2, 2], [2, -1, -1]])
    array([1, 0])
    >>> noise = datasets.make_no_effect(2000, random_state=0)
    >>> TreeOTRClassifier().fit(noise.X, noise.A, noise.Y).n_leaves_
    1
    """

    n_leaves_: int
    penalty_: float

    def __init__(
        self,
        max_depth: int = 2,
        max_bins: int = 32,
        min_samples_leaf: int | str = "auto",
        penalty: float | str = "auto",
        *,
        rule_features: Sequence[str | int] | None = None,
        rewards: str | IPW = "aipw",
        control: Hashable = None,
        greater_is_better: bool = True,
        treatment_cost: float | ByArm = 0.0,
        budget: float | None = None,
        prices: ByArm | None = None,
        random_state: RandomState = None,
    ) -> None:
        super().__init__(
            rule_features=rule_features,
            rewards=rewards,
            control=control,
            greater_is_better=greater_is_better,
            treatment_cost=treatment_cost,
            budget=budget,
            prices=prices,
            random_state=random_state,
        )
        self.max_depth = max_depth
        self.max_bins = max_bins
        self.min_samples_leaf = min_samples_leaf
        self.penalty = penalty

    def apply(self, X: Any) -> Indices:
        """Return each row's leaf, numbered from zero in the order of the summary."""
        own = own_columns(self, X)
        assert isinstance(self.record_.model, Tree)
        return self.record_.model.apply(own)

    def _check_parameters(self) -> None:
        if check_count("max_depth", self.max_depth, 1) > 3:
            raise ValueError(
                f"An exact tree of max_depth={self.max_depth} would take too long. Lower max_depth "
                "to 3 or less, or give WeightedOTRClassifier a greedy tree."
            )
        check_count("max_bins", self.max_bins, 2)
        if isinstance(self.min_samples_leaf, str):
            check_choice("min_samples_leaf", self.min_samples_leaf, ["auto"], "an integer")
        else:
            check_count("min_samples_leaf", self.min_samples_leaf, 1)
        if isinstance(self.penalty, str):
            check_choice("penalty", self.penalty, ["auto"], "a number")
        else:
            check_number("penalty", self.penalty, at_least=0)

    def _check_study(self, study: Study, own: Study) -> None:
        own.covariates.numbers()

    def _learn(self, task: Task) -> Training[Tree]:
        n_rows, n_arms, least = len(task.study), task.payoffs.n_arms, self.min_samples_leaf
        least = max(FEWEST_ROWS * n_arms, int(n_rows**0.5)) if isinstance(least, str) else least
        binned = Binned.of(task, self.max_bins, pools=least >= FEWEST_ROWS)
        binned.check_size(self.max_depth, n_arms)
        penalty = None if isinstance(self.penalty, str) else float(self.penalty)
        grower = _Grower(binned, task, self.max_depth, min(least, n_rows), penalty)
        grown = grower.within_budget()
        tree, spending, policy = grower.finished(grown, task.study.sampling.weight)
        leaf = tree.apply(task.study.covariates)
        by_arm, weight = task.rewards.by_arm.T, task.study.sampling.weight
        effects = [np.bincount(leaf, weight * (each - by_arm[0])) for each in by_arm[1:]]
        # Naming a split takes about as many yes-or-no choices as it gives chances to fit noise.
        n_terms = (len(tree.shares) - 1) * int(np.log2(4 * binned.n_choices + 1))
        evidence = training_evidence(
            task.payoffs, policy, task.constraints, n_terms, is_searched=True
        )
        tree = replace(tree, evidence=evidence, effects=np.array(effects) / tree.shares)
        arms, refit = choose_arms(tree.scores)[leaf], partial(grower.refit, grown.price)
        return Training(task, tree, arms, tree, (), spending, policy, refit)

    def _publish(self, training: Training[Tree]) -> None:
        self.n_leaves_, self.penalty_ = len(training.fit.shares), training.fit.penalty

    def _method(self) -> str:
        text = f"the best tree of depth at most {self.max_depth} over the binned columns"
        if self.penalty_:
            text += f", with a penalty of {number(self.penalty_, 2)} for each split"
        return text


class _Grown(NamedTuple):
    shape: Shape
    penalty: float
    price: float


@dataclass(frozen=True)
class _Grower:
    """Finds trees on one study, under any price and any weights of its rows."""

    binned: Binned
    task: Task
    depth: int
    min_leaf: int
    penalty: float | None  # None for the default

    def grow(self, price: float, weight: Floats) -> _Grown:
        if not self.binned.columns:
            return _Grown(None, self.penalty or 0.0, price)
        gains, unit = whole_gains(weight * self.task.at_price(price).payoffs.benefit.T[1:])
        search = TreeSearch(self.binned.splits, gains, self.min_leaf)
        if self.penalty is not None:
            return _Grown(search.best(self.depth, self.penalty / unit)[1], self.penalty, price)
        # What k splits gain in noise grows as the root of k. So if the whole tree clearly beats
        # that, each split need pay only half of the penalty for a single one.
        lighter = self._luck / 2
        gain, shape = search.best(self.depth, lighter / unit)
        count = count_splits(shape)
        if not count or gain * unit + count * lighter > self._luck * count**0.5:
            return _Grown(shape, lighter, price)
        return _Grown(search.best(self.depth, self._luck / unit)[1], self._luck, price)

    @cached_property
    def _luck(self) -> float:
        """What the best of many single splits gains in noise.

        The best of m standard normals is below sqrt(2 log m), and a split that sends half of the
        people each way has half of the average effect's standard error at stake.
        """
        pairs = list(combinations(self.task.payoffs.benefit.T, 2))
        variance = np.mean([self.task.study.sampling.std_error(b - a) ** 2 for a, b in pairs])
        return float(np.sqrt(variance * np.log((self.binned.n_choices + 2) * len(pairs)) / 2))

    def within_budget(self) -> _Grown:
        task, weight = self.task, self.task.study.sampling.weight
        if not task.constraints.is_set:
            return self.grow(0.0, weight)
        if not task.constraints.has_room:
            return self.grow(prohibitive_price(task), weight)

        def fit_at(price: float) -> tuple[_Grown, float]:
            grown = self.grow(price, weight)
            leaf, means = self._leaf_means(grown.shape, weight, price)
            return grown, task.spend(choose_arms(means)[leaf])

        tried = [each.fit for each in search_price(fit_at, task, _PRICE_FITS)]
        penalty = min(each.penalty for each in tried)

        def worth(grown: _Grown) -> float:
            tree, _, policy = self.finished(grown, weight)
            gain = weight @ np.einsum("ia,ia->i", policy.chances, task.payoffs.benefit)
            return float(gain) - penalty * (len(tree.shares) - 1)

        return max({each.shape: each for each in tried}.values(), key=worth)

    def refit(self, price: float, weight: Floats) -> Tree:
        return self.finished(self.grow(price, weight), weight)[0]

    def finished(self, grown: _Grown, weight: Floats) -> tuple[Tree, Spending | None, Policy]:
        """Give the leaves their arms, and merge two that a budget leaves alike."""
        task, budget = self.task, self.task.constraints
        leaf, scores = self._leaf_means(grown.shape, weight)
        policy, spending = Policy.of(choose_arms(scores)[leaf], task.payoffs.n_arms), None
        if budget.is_set:
            task = replace(task, constraints=replace(budget, weight=budget.population(weight)))
            charged, spending, policy = charged_to_budget(scores[:, leaf], task)
            scores = charged[:, np.unique(leaf, return_index=True)[1]]
        chances = policy.chances[np.unique(leaf, return_index=True)[1]]
        if (merged := _merged(grown.shape, iter(chances.tolist()))[0]) != grown.shape:
            return self.finished(grown._replace(shape=merged), weight)
        root, shares = self.binned.nodes(grown.shape), np.bincount(leaf, weight).astype(float)
        tree = Tree(root, scores, shares, chances, grown.penalty, ranked=self.binned.ranked)
        return tree, spending, policy

    def _leaf_means(
        self, shape: Shape, weight: Floats, price: float = 0.0
    ) -> tuple[Indices, Floats]:
        leaf = self.binned.leaf_of_rows(shape)
        gains, unit = whole_gains(weight * self.task.at_price(price).payoffs.benefit.T[1:])
        totals = np.array([np.bincount(leaf, each) for each in gains])
        totals[np.abs(totals) <= np.bincount(leaf)] = 0.0  # within rounding of a tie
        return leaf, totals * unit / np.maximum(np.bincount(leaf, weight), 1e-300)


def _merged(shape: Shape, chances: Iterator[list[float]]) -> tuple[Shape, list[float] | None]:
    """Also return the chances of the arms, if all below this node share them."""
    if shape is None:
        return None, next(chances)
    (left, own), (right, other) = _merged(shape[1], chances), _merged(shape[2], chances)
    return (None, own) if own is not None and own == other else ((shape[0], left, right), None)
