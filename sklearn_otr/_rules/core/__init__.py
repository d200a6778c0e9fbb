"""What every kind of rule shares."""
