"""The method of Wu and Wang (2021), on a simulated trial whose best rule is known."""

from sklearn_otr import BootstrapOTR, SmoothOTRClassifier, datasets

study = datasets.make_paper_setting(1, n_samples=1000, random_state=0)
result = BootstrapOTR(SmoothOTRClassifier(anchor=0)).fit(study.X, study.A, study.Y)
print(result.summary(details=True))
print(f"\nThe truth: intercept {study.intercept}, slopes {study.coef}, value {study.value:.3f}")
