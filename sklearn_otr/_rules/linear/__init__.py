"""Linear rules: the smoothed and the adaptive estimator, and the line that they fit."""
