"""Maximise the smoothed value: arrays in, frozen results out."""
