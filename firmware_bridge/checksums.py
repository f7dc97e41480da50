"""Checksums of many equally long packets at once."""

import binascii
import zlib
from collections.abc import Callable
from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray

ChecksumName = Literal["none", "sum8", "xor8", "sum16", "crc16-ccitt", "crc16-xmodem", "crc16-modbus", "crc32"]

CHECKSUM_BYTES = {
    "none": 0,
    "sum8": 1,
    "xor8": 1,
    "sum16": 2,
    "crc16-ccitt": 2,
    "crc16-xmodem": 2,
    "crc16-modbus": 2,
    "crc32": 4,
}


def xor_of(data: bytes | bytearray) -> int:
    """The XOR of all bytes."""
    return int(np.bitwise_xor.reduce(np.frombuffer(data, np.uint8)))


def _modbus(data: bytes) -> int:
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0xA001 if crc & 1 else 0)
    return crc


_CRCS: dict[str, Callable[[bytes], int]] = {
    "crc16-ccitt": lambda data: binascii.crc_hqx(data, 0xFFFF),
    "crc16-xmodem": lambda data: binascii.crc_hqx(data, 0),
    "crc16-modbus": _modbus,
    "crc32": zlib.crc32,
}


@lru_cache(maxsize=32)
def _crc_table(name: str, length: int) -> NDArray[np.uint32]:
    """What each byte value adds at each position: a CRC is linear, so a packet's is the XOR of its bytes' entries."""
    crc = _CRCS[name]
    of_zeros = crc(bytes(length))
    table = np.zeros((length, 256), np.uint32)
    for position in range(length):
        for bit in range(8):
            packet = bytearray(length)
            packet[position] = 1 << bit
            table[position, np.arange(256) & (1 << bit) != 0] ^= np.uint32(crc(bytes(packet)) ^ of_zeros)
    table[0] ^= np.uint32(of_zeros)
    return table.ravel()


def checksum_rows(name: str, rows: NDArray[np.uint8]) -> NDArray[np.uint32]:
    """The named checksum of each row."""
    if name in _CRCS:
        length = rows.shape[1]
        entries = rows.T + np.arange(0, 256 * length, 256)[:, None]
        return np.bitwise_xor.reduce(_crc_table(name, length).take(entries), axis=0)
    if name == "xor8":
        return np.bitwise_xor.reduce(rows, axis=1).astype(np.uint32)
    return rows.sum(axis=1, dtype=np.uint32) & np.uint32((1 << 8 * CHECKSUM_BYTES[name]) - 1)
