"""Strict settings, one module a subject."""
