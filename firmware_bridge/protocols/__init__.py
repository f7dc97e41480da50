"""One module for each digitizer protocol; each exposes a `PROTOCOL`."""
