"""The value of a rule on rows that it was not fitted on."""
