"""The built-in app's datagrams."""

import struct

PORT = 7000
FRAME_BYTES = 128  # of requests, replies and probes alike, so a link's bandwidth treats all alike
_PAYLOAD_BYTES = FRAME_BYTES - 42  # less the Ethernet, IP and UDP headers
_HEADER = struct.Struct("!4sQd")
VISIT = struct.Struct("Qdd")  # in the app's log: a request's number, its arrival and its reply
_REQUEST, _REPLY = b"rpwQ", b"rpwA"


def request(number: int, cycles: float) -> bytes:
    return _HEADER.pack(_REQUEST, number, cycles).ljust(_PAYLOAD_BYTES, b"\0")


def reply(number: int, app: str) -> bytes:
    return (_HEADER.pack(_REPLY, number, 0) + app.encode()).ljust(_PAYLOAD_BYTES, b"\0")


def read_request(data: bytes) -> tuple[int, float] | None:
    """A request's number and cycles, or None for anything else."""
    if len(data) < _HEADER.size or not data.startswith(_REQUEST):
        return None
    return _HEADER.unpack_from(data)[1:]


def read_reply(data: bytes) -> tuple[int, str] | None:
    """A reply's number and the app that sent it, or None for anything else."""
    if len(data) < _HEADER.size or not data.startswith(_REPLY):
        return None
    name = data[_HEADER.size :].rstrip(b"\0").decode(errors="replace")
    return _HEADER.unpack_from(data)[1], name
