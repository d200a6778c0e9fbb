"""The estimators for one decision, with a folder for each kind of rule."""
