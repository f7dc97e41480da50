"""Fitting scales to a network's readings, and auditing it. Internal."""
