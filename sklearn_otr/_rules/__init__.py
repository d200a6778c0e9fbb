"""The estimators: one base, and one short file each."""
