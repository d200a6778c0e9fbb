"""Published estimators to compare with."""
