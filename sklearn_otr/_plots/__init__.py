"""Plots, in scikit-learn's Display convention."""
