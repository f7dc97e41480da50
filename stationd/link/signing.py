"""Signatures on remote commands, with a key that only the hub and one station hold."""

import hmac

from stationd.link.envelope import encode_plain
from stationd.model.commands import Command, SignedCommand


def sign(command: Command, challenge: str, key: str) -> SignedCommand:
    text = encode_plain(command).decode()
    return SignedCommand(text, challenge, _signature(text, challenge, key))


def is_authentic(signed: SignedCommand, key: str) -> bool:
    return hmac.compare_digest(signed.signature, _signature(signed.command, signed.challenge, key))


def _signature(text: str, challenge: str, key: str) -> str:
    return hmac.new(key.encode(), f"{challenge}\n{text}".encode(), "sha256").hexdigest()
