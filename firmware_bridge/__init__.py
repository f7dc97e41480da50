"""Digitizer and GPS bytes to frames and fixes, and back for emulation.

Internal, except for what a protocol plug-in needs: `registry.Protocol` and `Options`, and `frames.Decoder`, `Encoder`,
`Frame` and `ProtocolError`.
"""
