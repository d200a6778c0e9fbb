"""From the chances that solve a program to whole arms that break none of its bounds."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from .._numerics.arrays import Floats, Indices
from .program import Infeasible, Optimum, Program

# For each usage, this many people who could use more of it, and as many less, are reconsidered.
_RECONSIDERED = 16
_GOLDEN = (5**0.5 - 1) / 2


def whole_arms(program: Program, optimum: Optimum, lots: Indices) -> Indices:
    """Draw the lottery, then settle those nearest a cut-off by a small integer program."""
    arms = _drawn(program, optimum.chances, lots)
    if not optimum.temperature:
        return arms
    charged = program.scores - program.charges(optimum.prices)
    # Regrets within the solver's error tie, and the lots order them.
    regret = np.round((charged.max(axis=0) - charged) / (100 * optimum.temperature))
    regret += lots / len(lots)
    count, before = _RECONSIDERED, -1
    while len(rows := _nearest(program, regret, arms, count)) > before or before < len(arms):
        rows = rows if len(rows) > before else np.arange(len(arms))
        if (settled := _settled(program, arms, rows[np.argsort(lots[rows])])) is not None:
            return settled
        count, before = 4 * count, len(rows)
    raise Infeasible(optimum.prices)


def _drawn(program: Program, chances: Floats, lots: Indices) -> Indices:
    """Give people who are alike each arm in nearly its exact share, in the order of their lots."""
    arms, torn = chances.argmax(axis=0), np.flatnonzero(chances.max(axis=0) < 1 - 1e-9)
    keys = (lots[torn], *program.usage[..., torn].sum(axis=1), *chances[:, torn].round(6))
    torn = torn[np.lexsort(keys)]
    # Multiples of the golden ratio are spread evenly over any run of them.
    draws = (np.arange(len(torn)) * _GOLDEN + (lots[0] + 0.5) / len(lots)) % 1
    totals = np.cumsum(chances[:, torn], axis=0)
    arms[torn] = (totals <= draws * totals[-1]).sum(axis=0)
    return arms


def _nearest(program: Program, regret: Floats, arms: Indices, count: int) -> Indices:
    rows, found = np.arange(len(arms)), [np.zeros(0, np.intp)]
    for usage in program.usage[program.matrix.any(axis=0)]:
        change = usage - usage[arms, rows]
        for moves in (change > 0, change < 0):
            least = np.where(moves, regret, np.inf).min(axis=0)
            nearest = np.argpartition(least, min(count, len(rows) - 1))[:count]
            found.append(nearest[np.isfinite(least[nearest])])
    return np.unique(np.concatenate(found))


def _settled(program: Program, arms: Indices, rows: Indices) -> Indices | None:
    """Return the best arms for ``rows``, with the others fixed; None if none meet the bounds."""
    n_arms, n = program.scores.shape
    fixed = (np.arange(n_arms)[:, None] == arms) * 1.0
    total = np.abs(program.scores[arms, np.arange(n)]).sum()
    fixed[:, rows] = 0.0
    room = -n * program.excess(fixed)
    which, arm = np.nonzero(np.isfinite(program.scores[:, rows]).T)
    scores, usage = (
        program.scores[arm, rows[which]],
        program.matrix @ program.usage[:, arm, rows[which]],
    )
    units = np.abs(usage).max(axis=1, initial=0.0)
    # The solver's tolerance is absolute, so large coefficients make it count for less.
    units = np.where(units > 0, units, 1.0) / 1000
    usage, room, size = usage / units[:, None], room / units, np.abs(scores).max(initial=0.0) or 1.0
    one_each = sparse.csr_matrix((np.ones(len(arm)), (which, np.arange(len(arm)))))
    # A last variable, fixed at one, carries the total, to which the solver's gap is relative.
    costs = np.append(1e-5 * (arm > 0) - scores / size, -total / size)
    both = sparse.hstack([sparse.vstack([one_each, usage]), np.zeros((len(rows) + len(room), 1))])
    lower, ones = np.append(np.ones(len(rows)), np.full(len(room), -np.inf)), np.ones(len(rows))
    margin = np.zeros(len(room))
    for _ in range(len(room) + 1):
        found = milp(
            costs,
            integrality=np.ones(len(costs)),
            bounds=Bounds(np.append(np.zeros(len(arm)), 1.0), 1.0),
            constraints=LinearConstraint(both, lower, np.append(ones, room - margin)),
            options={"mip_rel_gap": 1e-4, "node_limit": 200, "presolve": False},
        )
        if found.x is None:
            return None
        chosen = found.x[:-1] > 0.5
        # The solver lets a bound be broken by its tolerance, and a budget must not be.
        if not (broken := usage @ chosen > room + 1e-10 * n).any():
            arms = arms.copy()
            arms[rows[which[chosen]]] = arm[chosen]
            return arms
        margin[broken] += 1e-2
    return None
