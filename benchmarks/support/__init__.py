"""What the benchmark commands share: designs, estimators, the runner and tables."""
