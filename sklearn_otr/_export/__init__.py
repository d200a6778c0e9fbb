"""A fitted rule in the user's raw columns, as JSON and as SQL."""
