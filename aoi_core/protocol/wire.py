"""Messages as ZeroMQ frames: "AoI", the protocol version, a request number, and MessagePack."""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import Any

import msgspec

from aoi_core.errors import AoiError
from aoi_core.protocol.messages import Answer, Message, Reason, Refused, Request

VERSION = 1
MAX_BYTES = 32 * 2**20
# ZeroMQ cuts the connection beyond this, without reading the frame. Between the two limits the
# sender can still be told what was wrong.
CUT_OFF_BYTES = 2 * MAX_BYTES
# Messages for each connection. One would do, as a peer has one request open at a time. But a
# busy sender may learn only every hundred messages that its queue has drained.
RECEIVE_QUEUE, SEND_QUEUE = 8, 512
NUMBERS = 2**32

_MAGIC = b"AoI"
_START = _MAGIC + bytes([VERSION])
_HEADER = struct.Struct(">4sI")
_BODY = _HEADER.size
_encode = msgspec.msgpack.Encoder().encode
_requests = msgspec.msgpack.Decoder(Request).decode
_answers = msgspec.msgpack.Decoder(Answer).decode


class RefusalError(AoiError):
    """A message that is not acted on."""

    def __init__(self, reason: Reason, text: str) -> None:
        super().__init__(text)
        self.reason = reason

    @property
    def answer(self) -> Refused:
        return Refused(self.reason, str(self)[:2000])


def encode(number: int, message: Message) -> bytes:
    return _HEADER.pack(_START, number) + _encode(message)


def number_of(frame: bytes) -> int:
    """The request number, which every protocol version keeps in the same place; else 0."""
    return _HEADER.unpack_from(frame)[1] if len(frame) >= _BODY else 0


def decode_request(frame: bytes) -> tuple[int, Request]:
    return _decode(frame, _requests)


def decode_answer(frame: bytes) -> tuple[int, Answer]:
    return _decode(frame, _answers)


def printable(text: object) -> str:
    """A peer's text, with nothing left in it that a terminal would obey."""
    return "".join(char if char.isprintable() else " " for char in str(text))


def _decode(frame: bytes, decode: Callable[[bytes], Any]) -> tuple[int, Any]:
    if _BODY <= len(frame) <= MAX_BYTES:
        start, number = _HEADER.unpack_from(frame)
        try:
            if start == _START:
                return number, decode(frame[_BODY:])
        except (msgspec.MsgspecError, RecursionError, ValueError, TypeError, OverflowError) as why:
            raise RefusalError("malformed", f"the message is malformed: {why}") from None
    if len(frame) > MAX_BYTES:
        raise RefusalError("oversized", f"a message of {len(frame)} bytes exceeds {MAX_BYTES}")
    if len(frame) < _BODY or not frame.startswith(_MAGIC):
        raise RefusalError("malformed", "the message does not start with the AoI header")
    raise RefusalError("version", f"protocol {frame[3]} was sent to a speaker of {VERSION}")
