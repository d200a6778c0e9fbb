"""The only place that knows Pipeline, searches and FrozenEstimator."""
