"""Several decisions in a row, each with a rule of its own."""
