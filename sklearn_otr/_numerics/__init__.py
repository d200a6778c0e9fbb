"""Array arithmetic that every stage shares."""
