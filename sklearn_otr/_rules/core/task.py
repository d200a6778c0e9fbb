"""What a rule learns from, and what it has learnt."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from ..._constraints.knapsack import Budget
from ..._numerics.arrays import Floats, Indices
from ..._numerics.policy import Policy
from ..._rewards.estimators import Rewards
from ..._rewards.payoffs import Payoffs
from ..._rewards.preferences import Goal
from ..._study.covariates import Covariates
from ..._study.study import Study
from ..tree.model import Tree
from .record import Line, Spending

Fit = TypeVar("Fit")


@dataclass(frozen=True)
class Task:
    """All that a rule learns from."""

    study: Study  # with the rule's own columns alone
    rewards: Rewards
    payoffs: Payoffs
    goal: Goal
    seed: int
    budget: Budget
    anchor: int | None = None  # the position among those columns that the user named
    adjusts_for_more: bool = False  # whether the rewards' models use columns that it does not

    price: float = 0.0  # of a unit of spend, already taken from the payoffs

    @property
    def population(self) -> Floats:
        """The weights of the rows on which the budget must hold."""
        return self.budget.population(self.study.sampling.weight)

    def spend(self, arms: Indices) -> float:
        return float(self.population @ self.budget.prices[arms])

    def at_price(self, price: float) -> "Task":
        """Return the task with a charge for spending in place of its budget."""
        payoffs = self.payoffs.charged(price * self.budget.prices) if price else self.payoffs
        budget = replace(self.budget, limit=np.inf)
        return replace(self, payoffs=payoffs, budget=budget, price=self.price + price)

    def among_affordable_arms(self) -> "Task":
        """Return the task with no budget, in which an arm that nobody can be given never wins.

        Such an arm copies a free one, less a little, so it adds no noise to the search.
        """
        benefit, is_free = self.payoffs.benefit.copy(order="F"), self.budget.affordable
        free = benefit[:, is_free]
        benefit[:, ~is_free] = free.mean(axis=1, keepdims=True) - free.std()
        payoffs = replace(self.payoffs, benefit=benefit - benefit[:, :1])
        return replace(self.at_price(0.0), payoffs=payoffs)


@dataclass(frozen=True)
class Training(Generic[Fit]):
    """What a rule learnt, with the training rows that the fitted rule does not keep."""

    task: Task
    fit: Fit
    arms: Indices  # (n,), its recommendations
    line: Line | None = None
    warnings: tuple[Warning, ...] = ()
    spending: Spending | None = None
    budgeted: Policy | None = None  # if a budget's cut-off was set on these rows
    # Unless it is linear: from other row weights to what scores the rule's own columns.
    refit: Callable[[Floats], Callable[[Covariates], Floats]] | None = None
    tree: Tree | None = None

    @property
    def margin(self) -> float:
        """By how many standard errors its gain exceeds what a search finds by chance, if known."""
        found = self.line or self.tree
        return found.margin if found else -np.inf

    @cached_property
    def policy(self) -> Policy:
        return self.budgeted or Policy.of(self.arms, self.task.payoffs.n_arms)
