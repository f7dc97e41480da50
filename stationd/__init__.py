"""A seismic network from the serial port to the catalogue."""

__version__ = "0.1.0"
