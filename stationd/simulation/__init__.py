"""The demo network and replay: real sites wired to a real hub. Internal."""
