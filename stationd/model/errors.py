"""The errors stationd raises on purpose. Anything else is a bug."""


class StationdError(Exception):
    """Something the user can put right; the message says what."""


class InputError(StationdError, ValueError):
    """A file, setting or argument cannot be used."""


def describe_os_error(error: OSError) -> str:
    """The file, the cause and, where it is one of rights, the remedy."""
    if not error.filename:
        return str(error)
    remedy = "; run this as its owner, with sudo -u USER" if isinstance(error, PermissionError) else ""
    return f"{error.filename}: {error.strerror}{remedy}"
