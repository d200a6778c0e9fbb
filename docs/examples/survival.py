"""Maximise the mean survival time over three years, in a simulated trial with censoring."""

from sklearn_otr import AIPW, BootstrapOTR, SmoothOTRClassifier, datasets, match_ratio

study = datasets.make_survival(3000, horizon=3, random_state=0)
rule = SmoothOTRClassifier(rewards=AIPW(horizon=3), anchor=0)
result = BootstrapOTR(rule).fit(study.X, study.A, study.Y, event=study.event)
print(result.summary())

new = datasets.make_survival(10_000, random_state=1).X
print(f"\nCensored: {1 - study.event.mean():.0%}. The best possible value is {study.value:.3f}.")
print(
    f"New people given their best arm: {match_ratio(result.predict(new), study.best_arm(new)):.1%}"
)
