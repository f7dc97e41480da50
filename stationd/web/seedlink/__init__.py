"""A SeedLink 3 server for what the hub holds."""
