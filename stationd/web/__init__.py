"""Console, JSON API, FDSN services and SeedLink server. Internal."""
