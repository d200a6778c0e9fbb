"""The rule that predicts each person's effect."""
