"""The emulated Pico on a TCP port, where unlag, mpremote or Thonny reach it as socket://HOST:PORT."""

import select
import socket
import threading
from contextlib import suppress

from unlag.virtual.pico import Pico


def serve(pico: Pico, listener: socket.socket, stop: threading.Event) -> None:
    """Run `pico` until `stop` is set, with one client at a time on its USB port."""
    client: socket.socket | None = None
    while not stop.is_set():
        if select.select([client or listener], [], [], 0)[0]:
            if client is None:
                client = listener.accept()[0]
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            else:
                client = _receive(client, pico)
        pico.run_briefly()
        if client and pico.from_board:
            with suppress(OSError):  # the next read finds that the client has gone
                client.sendall(pico.from_board)
        pico.from_board.clear()
    if client:
        client.close()


def _receive(client: socket.socket, pico: Pico) -> socket.socket | None:
    with suppress(OSError):
        if data := client.recv(4096):
            pico.to_board += data
            return client
    client.close()
    return None
