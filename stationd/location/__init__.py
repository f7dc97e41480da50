"""Travel times, association and location. Internal."""
