"""The SQL form of a rule. Users' text enters it only as quoted names and literals."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from .terms import Arm, Formula, Points, Term

# Databases limit the depth of an expression, so long sums are bracketed.
_CHAIN = 30
_LARGEST = 1e308


def write_sql(rule: Formula, dialect: str | None) -> str:
    try:
        from sqlglot import Dialect, exp
    except ImportError as error:
        raise ImportError(
            "to_sql needs sqlglot. Install the extra sklearn_otr[sql]: in a clone, "
            "pip install '.[sql]'."
        ) from error
    name = type(Dialect.get_or_raise(dialect)).__name__.lower()
    return str(_Writer(exp, name).case(rule).sql(dialect=dialect))


@dataclass(frozen=True)
class _Writer:
    exp: Any  # sqlglot's expressions, imported only when needed
    dialect: str

    def case(self, rule: Formula) -> Any:
        exp, branches = self.exp, []
        if doubts := [doubt for term in rule.terms for doubt in self._doubts(term)]:
            branches.append((self._chain(exp.Or, doubts), exp.Null()))
        # Of arms that tie the earliest wins, so each needs only to match those after it.
        for arm, label in enumerate(rule.arms[:-1]):
            leads = [self._score(rule, other, arm) for other in range(arm + 1, len(rule.arms))]
            unbeaten = [exp.LTE(this=lead, expression=self._literal(0)) for lead in leads]
            branches.append((self._chain(exp.And, unbeaten), self._literal(label)))
        return self._cases(branches, self._literal(rule.arms[-1]))

    def _doubts(self, term: Term) -> Iterator[Any]:
        """Yield the conditions under which the rule cannot decide."""
        exp = self.exp
        if term.missing is None:
            yield self._is_missing(term)
        if term.other is None:
            known = exp.In(
                this=self._value(term),
                expressions=[self._literal(value) for value, _ in term.values],
            )
            yield self._not(
                self._chain(exp.Or, [self._is_missing(term), *[known] * bool(term.values)])
            )

    def _score(self, rule: Formula, arm: int, rival: int) -> Any:
        def lead(points: Points) -> Any:
            every = np.append(0.0, points)
            return self._literal(float(every[arm] - every[rival]))

        return self._chain(
            self.exp.Add, [lead(rule.intercept), *(self._term(term, lead) for term in rule.terms)]
        )

    def _term(self, term: Term, lead: Callable[[Points], Any]) -> Any:
        exp, rest = self.exp, []
        if term.slope is not None:
            rest.append(exp.Mul(this=lead(term.slope), expression=self._value(term)))
        if term.other is not None and any(term.other):
            rest.append(lead(term.other))
        branches = [] if term.missing is None else [(self._is_missing(term), lead(term.missing))]
        branches += [
            (exp.EQ(this=self._value(term), expression=self._literal(value)), lead(points))
            for value, points in term.values
        ]
        default = self._chain(exp.Add, rest or [self._literal(0)])
        return self._cases(branches, default) if branches else default

    def _is_missing(self, term: Term) -> Any:
        exp = self.exp
        tests = [exp.Is(this=self._column(term), expression=exp.Null())]
        if not term.is_text:
            # Some databases hold NaN, and rank it above every number.
            ends = {"low": self._literal(-_LARGEST), "high": self._literal(_LARGEST)}
            tests.append(self._not(exp.Between(this=self._value(term), **ends)))
            if self.dialect == "sqlite":
                # SQLite casts any text, such as an empty field of a CSV file, to a number.
                tests.append(exp.NEQ(this=self._column(term), expression=self._value(term)))
        return self._chain(exp.Or, tests)

    def _column(self, term: Term) -> Any:
        return self.exp.Column(this=self.exp.Identifier(this=term.column, quoted=True))

    def _value(self, term: Term) -> Any:
        column = self._column(term)
        return (
            column
            if term.is_text
            else self.exp.Cast(this=column, to=self.exp.DataType.build("double"))
        )

    def _literal(self, value: Arm) -> Any:
        exp = self.exp
        if isinstance(value, str):
            is_national = self.dialect in ("tsql", "fabric") and not value.isascii()
            return exp.National(this=value) if is_national else exp.Literal.string(value)
        if isinstance(value, bool):
            return exp.Boolean(this=value)
        # Without an exponent, a database may take it for a decimal and round it.
        text = repr(abs(value)) + "e0" * (isinstance(value, float) and "e" not in repr(value))
        number = exp.Literal(this=text, is_string=False)
        return exp.Neg(this=number) if value < 0 else number

    def _not(self, test: Any) -> Any:
        return self.exp.Not(this=self.exp.Paren(this=test))

    def _cases(self, branches: list[tuple[Any, Any]], default: Any) -> Any:
        ifs = [self.exp.If(this=test, true=result) for test, result in branches]
        return self.exp.Case(ifs=ifs, default=default)

    def _chain(self, operator: Any, items: list[Any]) -> Any:
        if len(items) > _CHAIN:
            parts = (items[at : at + _CHAIN] for at in range(0, len(items), _CHAIN))
            return self._chain(
                operator, [self.exp.Paren(this=self._chain(operator, part)) for part in parts]
            )
        return reduce(lambda left, right: operator(this=left, expression=right), items)
