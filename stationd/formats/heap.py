"""Handing freed memory back to the system."""

import ctypes

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


def release_free_memory() -> None:
    """Reading a long archive fragments glibc's heap, which otherwise grows by a megabyte for each day of samples."""
    if _trim:
        _trim(0)
