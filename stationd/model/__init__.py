"""Settings, messages and the field's nouns. Internal."""
