"""The central daemon and its store. Internal."""
