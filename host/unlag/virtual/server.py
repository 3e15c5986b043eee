"""The emulated Pico on a TCP port, where unlag, mpremote or Thonny reach it as socket://HOST:PORT."""

import select
import socket
import threading
from contextlib import suppress

from unlag.virtual.pico import Pico

_LONGEST_BOOT_S = 5.0  # of the board's time


def boot(pico: Pico, stop: threading.Event) -> None:
    """Run `pico` until it shows its prompt. That takes longer than mpremote would wait for an answer."""
    pico.to_board += b"\r"
    while not (pico.from_board.endswith(b"\n>>> ") and not pico.to_board):
        if stop.is_set() or pico.time_s > _LONGEST_BOOT_S:
            return
        pico.run_briefly()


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
