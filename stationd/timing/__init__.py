"""The sample clock. Internal."""
