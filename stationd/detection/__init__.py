"""Triggers, picks and measurements from a stream of samples. Internal."""
