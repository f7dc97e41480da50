"""Magnitude scales. Internal."""
