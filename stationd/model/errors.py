"""The errors stationd raises on purpose. Anything else is a bug."""


class StationdError(Exception):
    """Something the user can put right; the message says what."""


class InputError(StationdError, ValueError):
    """A file, setting or argument cannot be used."""
