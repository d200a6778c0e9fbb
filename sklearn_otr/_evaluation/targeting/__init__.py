"""The gain from treating people in order of priority."""
