"""Integers of any width to and from bytes, an array at a time."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

ByteOrder = Literal["big", "little"]


def read_words(octets: NDArray[np.uint8], order: ByteOrder) -> NDArray[np.int64]:
    """Unsigned integers whose bytes lie along the last axis."""
    if order == "little":
        octets = octets[..., ::-1]
    words = octets[..., 0].astype(np.int64)
    for index in range(1, octets.shape[-1]):
        words <<= 8
        words |= octets[..., index]
    return words


def write_words(words: ArrayLike, width: int, order: ByteOrder) -> NDArray[np.uint8]:
    """The low `width` bytes of each integer, along a new last axis."""
    shifts = 8 * np.arange(width)
    if order == "big":
        shifts = shifts[::-1]
    return (np.asarray(words, np.int64)[..., None] >> shifts).astype(np.uint8)


def signed(words: NDArray[np.int64], bits: int) -> NDArray[np.int64]:
    """The low `bits` of each integer, read as two's complement."""
    half = 1 << (bits - 1)
    return ((words + half) & (2 * half - 1)) - half


def read_signed(data: bytes | bytearray, width: int, order: ByteOrder) -> NDArray[np.int64]:
    """Consecutive two's complement integers of `width` bytes."""
    octets = np.frombuffer(data, np.uint8).reshape(-1, width)
    return signed(read_words(octets, order), 8 * width)
