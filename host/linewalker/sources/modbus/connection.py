"""A TCP connection to a gateway or a serial server, which may close it or forget it at any time."""

import socket
import time

from linewalker.sources.source import CONNECT_S

_MUTE_S = 3.0  # with no sound frame for so long, the far end may have restarted unnoticed


class Connection:
    """It opens when it is first written to. Its methods raise `OSError`."""

    def __init__(self, host: str, port: int) -> None:
        self._address = (host, port)
        self._socket: socket.socket | None = None
        self._sound_at = 0.0
        self._sent = b""
        self._proven = self._answered = False

    def send(self, frame: bytes, timeout_s: float) -> None:
        self._sent, self._answered = frame, False
        if not self._socket:
            self._socket = socket.create_connection(self._address, max(timeout_s, CONNECT_S))
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._sound_at = time.monotonic()
        try:
            self._socket.settimeout(CONNECT_S)
            self._socket.sendall(frame)
        except ConnectionError:
            self._send_again()

    def receive(self, timeout_s: float) -> bytes:
        """Empty if nothing comes in that time."""
        if not self._socket:
            time.sleep(timeout_s)
            return b""
        try:
            self._socket.settimeout(timeout_s)
            if data := self._socket.recv(4096):
                return data
        except (TimeoutError, BlockingIOError):
            return b""
        except ConnectionError:
            pass
        if self._answered or not self._sent:
            self.close()
        else:
            self._send_again()
        return b""

    def drain(self) -> None:
        """Drop what has come since the last request, but not for ever from a babbling peer."""
        self._sent, end = b"", time.monotonic() + CONNECT_S
        while self.receive(0.0) and time.monotonic() < end:
            pass

    def _send_again(self) -> None:
        """Some close after each reply, or when idle. A read can be repeated without harm."""
        proven = self._proven
        self.close()
        if not proven:
            raise ConnectionError("the far end closed the connection")
        self.send(self._sent, CONNECT_S)

    def heard_frame(self) -> None:
        self._sound_at, self._proven, self._answered = time.monotonic(), True, True

    def close_if_mute(self) -> bool:
        """After a time-out. A half-open connection, or one that lost its framing, starts anew."""
        if mute := time.monotonic() > self._sound_at + _MUTE_S:
            self.close()
        return mute

    def close(self) -> None:
        connection, self._socket, self._proven = self._socket, None, False
        if connection:
            connection.close()
