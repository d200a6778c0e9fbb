"""Estimate each person's outcome under each arm."""
