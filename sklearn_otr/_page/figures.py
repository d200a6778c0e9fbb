"""The figures that suit a result, as images that need no file."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from .._constraints.kinds import OutcomeLimit
from .._effects.subgroups import PREDICTED, Subgroups
from .._evaluation.targeting.functions import cross_val_targeting
from .._inference.bootstrap import BootstrapOTR
from .._inference.conclusions import Conclusions
from .._numerics.process import same_warning_filters
from .._plots.calibration_display import EffectCalibrationDisplay
from .._plots.coefficient_display import CoefficientDisplay
from .._plots.display import Display
from .._plots.rule_display import RuleDisplay
from .._plots.subgroup_display import SubgroupDisplay
from .._plots.tree_display import TreeDisplay
from .._plots.value_curve_display import ValueCurveDisplay
from .._rules.core.wrapped import unwrap
from .._rules.linear.smooth import SmoothOTRClassifier
from .._study.study import Study

# XML cannot hold these, even escaped.
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class Figure(NamedTuple):
    heading: str
    caption: str
    svg: str  # in base 64


def figures_of(result: BootstrapOTR, study: Study, subgroups: Subgroups) -> Iterator[Figure]:
    record, table = unwrap(result).core.record_, study.covariates.table
    if subgroups.counts:
        caption = (
            "A difference between subgroups is shown by its test, and not by one interval's "
            "excluding zero. Each subgroup is taken alone, so related columns show the same "
            "difference."
        )
        if PREDICTED in subgroups.counts:
            caption += (
                f" The predicted outcome is that under {subgroups.arms[0]}, from a ridge "
                "regression on other people."
            )
        yield Figure("Effects by subgroup", caption, _svg(SubgroupDisplay(subgroups).plot))
    if calibration := getattr(result.record_, "calibration", None):
        caption = "Each fifth of the people is predicted by a fit to the fifths before it."
        yield Figure(
            "Predicted and observed effects",
            caption,
            _svg(EffectCalibrationDisplay(calibration).plot),
        )
    if result.verdict_ == "personalise":
        yield from _RULE_FIGURES.get(record.model.kind, _map_of_arms)(result, table)
    spends: list[str | None] = [each.name for each in record.goal.of_kind(OutcomeLimit)]
    if record.goal.limit is not None and not all(result.record_.verdict.affordable):
        spends.insert(0, None)
    for per in spends if result.held_out_ is not None else ():
        estimator = SmoothOTRClassifier() if result.estimator is None else result.estimator
        curve = cross_val_targeting(
            estimator, table, study.target, random_state=result.random_state, per=per
        )
        caption = (
            "Each fifth of the people is ranked by a rule fitted to the fifths before it. Those "
            "rules saw fewer rows than the final one, so the curve tends to understate its gain."
        )
        yield Figure(
            "What other budgets would gain" if per is None else f"The trade-off with {per}",
            caption,
            _svg(partial(ValueCurveDisplay.from_curve, curve)),
        )


def _tree(result: BootstrapOTR, table: Any) -> Iterator[Figure]:
    draw = partial(TreeDisplay.from_estimator, result, feature_names=result.record_.names)
    yield Figure("The rule", "Follow the branches from the left to a person's arm.", _svg(draw))


def _map_of_arms(result: BootstrapOTR, table: Any) -> Iterator[Figure]:
    shown = result if _has_band(result) else result.estimator_
    draw = partial(RuleDisplay.from_estimator, shown, table, binned=True)
    caption = "The columns shown are those that decide most recommendations."
    yield Figure("Who gets which arm", caption, _svg(draw))


def _line(result: BootstrapOTR, table: Any) -> Iterator[Figure]:
    yield from _map_of_arms(result, table)
    record = unwrap(result).core.record_
    if _has_band(result) and len(record.classes) == 2 and len(record.own_terms) > 1:
        draw = partial(CoefficientDisplay.from_estimator, result)
        yield Figure("The coefficients", "Scaled so that the columns can be compared.", _svg(draw))


def _has_band(result: BootstrapOTR) -> bool:
    """The adaptive rule has none of its own: its replicates are those of the smoothed rule."""
    record = result.record_
    return isinstance(record, Conclusions) and not record.is_smoothed_instead and result.identified_


# By the kind of model. Any other kind gets the map of its arms.
_RULE_FIGURES = {"tree": _tree, "line": _line}


def _svg(draw: Callable[..., Display]) -> str:
    import matplotlib.figure

    # Text is left to the browser, which has fonts for more scripts than matplotlib.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "sklearn_otr", "text.usetex": False}
    with matplotlib.rc_context(settings), same_warning_filters():
        warnings.filterwarnings(
            "ignore",
            "Glyph .* missing|Matplotlib currently does not|constrained_layout",
            UserWarning,
        )
        figure, text = matplotlib.figure.Figure(layout="constrained"), io.StringIO()
        figure.set_size_inches(7.5, draw(ax=figure.add_subplot()).height_)
        figure.savefig(text, format="svg", metadata={"Date": None}, bbox_inches="tight")
    return base64.b64encode(_CONTROL.sub("\ufffd", text.getvalue()).encode()).decode()
