"""One radio has one owner on its host: whoever listens on a socket that is named after it.

The names are abstract, so they need no file that every user may write, and the kernel frees them
when their owner dies. UHD lets only one program open a USRP, so `silence` cannot reach past an
owner, and asks it through this socket instead. Not every SoapySDR module has a lock of its own.
"""

from __future__ import annotations

import errno
import hashlib
import socket
import threading
from collections.abc import Callable
from contextlib import suppress

from aoi_core.errors import AoiError
from aoi_core.lab.sdr_settings import SdrSettings
from flowgraphs.frontend import RadioError

ANSWER_SECONDS = 10.0
_SILENCE, _FORCE, _DONE = b"silence", b"force", b"silent"
_LONGEST_MESSAGE = 4096


class InUseError(RadioError):
    """Another program has the radio."""


class Claim:
    """Raises InUseError. `silence(force)` is called on another thread, for whoever asks."""

    def __init__(self, settings: SdrSettings, silence: Callable[[bool], None]) -> None:
        self._silence = silence
        self._listeners: list[socket.socket] = []
        self._threads: list[threading.Thread] = []
        for address in _addresses(settings):
            self._listeners.append(listener := _socket())
            try:
                listener.bind(address)
            except OSError as error:
                self.release()
                if error.errno != errno.EADDRINUSE:
                    raise RadioError(f"{settings.label} cannot be locked: {error}.") from None
                raise InUseError(
                    f"{settings.label} is in use by another agent on this host, which holds it "
                    "for as long as it lives. Stop that agent."
                ) from None
        for listener in self._listeners:
            listener.listen()
            self._threads.append(threading.Thread(target=self._serve, args=[listener], daemon=True))
            self._threads[-1].start()

    def release(self) -> None:
        """A name stays taken until the thread that waits on it has woken."""
        for listener in self._listeners:
            with suppress(OSError):
                listener.shutdown(socket.SHUT_RDWR)  # wakes its thread
        for thread in self._threads:
            thread.join(ANSWER_SECONDS)
        for listener in self._listeners:
            listener.close()

    def _serve(self, listener: socket.socket) -> None:
        while True:
            try:
                asker, _ = listener.accept()
            except OSError:
                return
            with asker, suppress(OSError):
                asker.settimeout(1)
                if (request := asker.recv(_LONGEST_MESSAGE)) in (_SILENCE, _FORCE):
                    asker.send(self._answer(force=request == _FORCE))

    def _answer(self, *, force: bool) -> bytes:
        try:
            self._silence(force)
        except AoiError as error:
            return str(error).encode()[:_LONGEST_MESSAGE]
        return _DONE


def ask_owner_to_silence(settings: SdrSettings, force: bool) -> bool:
    """False if the radio has no owner on this host. Raises RadioError if it was not silenced."""
    for address in _addresses(settings):
        with _socket() as owner:
            owner.settimeout(ANSWER_SECONDS)
            try:
                owner.connect(address)
                owner.send(_FORCE if force else _SILENCE)
                answer = owner.recv(_LONGEST_MESSAGE)
            except ConnectionError:
                continue
            except OSError:
                raise InUseError(
                    f"{settings.label} is in use by an agent that does not answer, so it was NOT "
                    "silenced. Resume or kill that agent, and then silence it again."
                ) from None
        if answer == _DONE:
            return True
        if answer:
            raise RadioError(answer.decode(errors="replace"))
    return False


def _socket() -> socket.socket:
    return socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)


def _addresses(settings: SdrSettings) -> list[str]:
    digests = (hashlib.sha256(name.encode()).hexdigest()[:32] for name in settings.names)
    return [f"\0aoi-testbed/radio/{digest}" for digest in digests]
