"""Users' files in and out. Internal."""
