"""Small learners and their weighted sum, for effects, outcomes and propensities."""
