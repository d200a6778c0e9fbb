"""The value of a rule or a regime, and its gain over simpler policies."""
