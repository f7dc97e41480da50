"""The daemon on a site computer. Internal."""
