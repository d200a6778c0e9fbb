"""Tune the bandwidth constant, and evaluate the tuning on rows that it never saw."""

from sklearn.model_selection import GridSearchCV

from sklearn_otr import SmoothOTRClassifier, TreatmentKFold, cross_val_value, datasets, make_target

study = datasets.make_curved_effect(1000, random_state=0)
y = make_target(study.A, study.Y)
grid = {"bandwidth_constant": [0.7, 1.1, 2.0]}
search = GridSearchCV(SmoothOTRClassifier(), grid, cv=TreatmentKFold(3))

print("Chosen on all rows:", search.fit(study.X, y).best_params_)
print("\nThe whole search, repeated inside each of five folds:")
print(cross_val_value(search, study.X, y))
print(f"\nThe best possible value is {study.value:.3f}.")
