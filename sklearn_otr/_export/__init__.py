"""A fitted linear rule in the user's raw columns, as JSON and as SQL."""
