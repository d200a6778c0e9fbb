"""Who should get job training? The National Supported Work trial, from `causaldata`.

Training raised earnings on average. There is no evidence that personalising does better.
"""

from causaldata import nsw_mixtape

from sklearn_otr import BootstrapOTR, SmoothOTRClassifier, evaluate_policy

trial = nsw_mixtape.load_pandas().data
X, earnings = trial[["age", "educ", "re75"]], trial.re78
arm = trial.treat.map({0: "no training", 1: "training"})

result = BootstrapOTR(SmoothOTRClassifier(control="no training")).fit(X, arm, earnings)
print(result.summary())

everybody = evaluate_policy("training", X, arm, earnings, control="no training")
print("\nAverage effect of training on 1978 earnings, dollars:", everybody.gain_over_treat_none)
