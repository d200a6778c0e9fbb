"""Put classes and functions back under the names by which old pickles look for them."""

import sys
from types import ModuleType
from typing import Any

from .._effects.average import Effects, EffectsRecord
from .._effects.modifiers import Projection
from .._effects.subgroups import Subgroups
from .._evaluation.targeting.curve import TargetingCurve
from .._evaluation.value.comparison import Comparison
from .._evaluation.value.policy_value import PolicyValue
from .._evaluation.value.scorer import ValueScorer
from .._inference.boundary import BoundaryRecord
from .._plots.coefficient_display import CoefficientDisplay
from .._plots.rule_display import RuleDisplay
from .._plots.value_curve_display import ValueCurveDisplay
from .._regimes.induction import FittedStage, RegimeRecord
from .._rewards.preferences import Goal
from .._rewards.rewards import Nuisances
from .._rules.comparators.nonsmooth import NonsmoothOTRClassifier
from .._rules.comparators.qlearning import QLearningOTRClassifier
from .._rules.comparators.surrogate import HingeOTRClassifier, LogisticOTRClassifier
from .._rules.comparators.weighted import Classified, WeightedOTRClassifier
from .._rules.core.record import RuleRecord, Spending
from .._rules.linear.adaptive import AdaptiveOTRClassifier
from .._rules.linear.model import Groups, Line
from .._rules.linear.smooth import SmoothOTRClassifier
from .._rules.tree.classifier import TreeOTRClassifier
from .._rules.tree.model import Split, Tree
from .._study.splitter import TreatmentKFold
from .._summary.bootstrap import Terms
from .._summary.verdict import ArmRanking
from ..datasets._study import index
from ..datasets._two_arms import binary_effect, curved_effect, survival_effect

_PACKAGE = __name__.partition(".")[0]
# By the module that they stood in.
_MOVED: dict[str, list[Any]] = {
    "_evaluation.comparison": [Comparison],
    "_evaluation.curve": [TargetingCurve],
    "_evaluation.effects": [Effects, EffectsRecord],
    "_evaluation.policy_value": [PolicyValue],
    "_evaluation.projection": [Projection],
    "_evaluation.scorer": [ValueScorer],
    "_evaluation.splitter": [TreatmentKFold],
    "_evaluation.subgroups": [Subgroups],
    "_regimes.backward": [FittedStage, RegimeRecord],
    "_report.coefficient_display": [CoefficientDisplay],
    "_report.rule_display": [RuleDisplay],
    "_report.value_curve_display": [ValueCurveDisplay],
    "_rewards.estimators": [Nuisances],
    "_rewards.goal": [Goal],
    "_rules.adaptive": [AdaptiveOTRClassifier],
    "_rules.nonsmooth": [NonsmoothOTRClassifier],
    "_rules.qlearning": [QLearningOTRClassifier],
    "_rules.record": [Groups, Line, RuleRecord, Spending],
    "_rules.segments": [Split, Tree],
    "_rules.smooth": [SmoothOTRClassifier],
    "_rules.surrogate": [HingeOTRClassifier, LogisticOTRClassifier],
    "_rules.tree": [TreeOTRClassifier],
    "_rules.weighted": [Classified, WeightedOTRClassifier],
    "_summary.report": [Terms],
    "_summary.rule": [Groups],
}
_RENAMED: dict[str, Any] = {
    "_inference.boundary.Border": BoundaryRecord,
    "_summary.verdict.Ranking": ArmRanking,
    "datasets._binary_effect": binary_effect,
    "datasets._curved_effect": curved_effect,
    "datasets._index": index,
    "datasets._survival_effect": survival_effect,
}


def put_back_moved_names() -> None:
    moved = {f"{old}.{item.__name__}": item for old, items in _MOVED.items() for item in items}
    for path, item in (moved | _RENAMED).items():
        *packages, name = path.split(".")
        for depth in range(1, len(packages) + 1):
            where = ".".join([_PACKAGE, *packages[:depth]])
            module = sys.modules.setdefault(where, ModuleType(where))
        setattr(module, name, item)
