"""A socket that reads and writes in large pieces.

paho makes three system calls to read a packet and one to write it, which is most of the cost of a small message.
Behind this, all that has arrived is read in one call, and an answer leaves with its acknowledgement in another.
"""

import contextlib
import socket
import ssl
import time

_READ_BYTES = 65_536
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class BufferedSocket:
    """As much of a non-blocking socket as paho uses. `fill` and `drain` do the real reading and writing."""

    def __init__(self, raw: socket.socket) -> None:
        raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or small messages wait 40 ms for each other
        self._raw = raw
        self.received = b""
        self.position = 0
        """How much of `received` has been read."""
        self._ended, self._is_tls = False, isinstance(raw, ssl.SSLSocket)
        self._waking_bytes = 1
        self.unsent = bytearray()
        self.filled_at = 0.0
        """When the bytes now being read arrived, by `time.perf_counter`."""
        self.error: OSError | None = None
        """What ended the connection, if it was not closed in good order."""

    @property
    def unread(self) -> bool:
        """Whether `recv` has bytes to give, or the end of the connection to report."""
        return self.position < len(self.received) or self._ended

    @property
    def may_have_more(self) -> bool:
        """Whether another `fill` is worth its system call. TLS gives one record at a time."""
        return self.unread or self._is_tls or len(self.received) == _READ_BYTES

    @property
    def unsent_bytes(self) -> int:
        """How many the system has not yet taken."""
        return len(self.unsent)

    def wake_at(self, size: int) -> None:
        """Let `select` sleep on until so many bytes have come. Not under TLS, which hides a record cut short."""
        if size != self._waking_bytes and not self._is_tls:
            self._waking_bytes = size
            with contextlib.suppress(OSError, AttributeError):  # Windows has no such option
                self._raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, size)

    def fill(self) -> bool:
        """Read what has arrived, unless earlier bytes are still unread. Returns `unread`."""
        if not self.unread:
            try:
                self.received, self.position = self._raw.recv(_READ_BYTES), 0
            except _WOULD_BLOCK:
                return False
            except OSError as error:
                self.received, self.error = b"", error
            self._ended = not self.received
            self.filled_at = time.perf_counter()
        return True

    def drain(self) -> None:
        """Write as much as the system takes now."""
        try:
            while self.unsent:
                del self.unsent[: self._raw.send(self.unsent)]
        except _WOULD_BLOCK:
            pass
        except OSError:
            self.unsent.clear()  # the next read finds the connection gone, and learns why

    def recv(self, size: int) -> bytes:
        piece = self.received[self.position : self.position + size]
        if not piece and not self._ended:
            raise BlockingIOError
        self.position += len(piece)
        return piece

    def send(self, data: bytes) -> int:
        self.unsent += data
        return len(data)

    def close(self) -> None:
        self.drain()
        self._raw.close()

    def fileno(self) -> int:
        return self._raw.fileno()

    def setblocking(self, flag: bool) -> None:
        self._raw.setblocking(flag)
