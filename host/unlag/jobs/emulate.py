"""emulate: an emulated Pico that stays powered, on a TCP port of this computer."""

import socket
import threading
from collections.abc import Callable

from unlag.arguments import checked
from unlag.board_file import load_board
from unlag.errors import on_os_error
from unlag.install.bundle import PARKING_FILE, default_parking_file, firmware_files
from unlag.install.stock import stock_image
from unlag.quantity import require_within
from unlag.virtual.bench import Bench
from unlag.virtual.pico import Pico
from unlag.virtual.server import boot, serve


@checked
def emulate(
    on_listening: Callable[[str], None],
    stop: threading.Event,
    tcp_port: int = 0,
    *,
    blank: bool = False,
    bench: Bench | None = None,
) -> None:
    """Run until `stop` is set, and keep nothing. Once the board is ready, `on_listening` is given its URL.

    A `blank` board has MicroPython but no firmware. A `tcp_port` of 0 is any that is free.
    """
    require_within("tcp_port", tcp_port, 0, 65535)
    board = load_board("pico")
    # As `flash` leaves it. Without a parking file a soft reset would load the firmware before it answers.
    parking = {PARKING_FILE: default_parking_file(board)}
    files = None if blank else firmware_files(board.family, board.arch) | parking
    pico = Pico(stock_image(board), files, (bench or Bench()).spec())
    with on_os_error(f"TCP port {tcp_port} cannot be used", "Choose another."):
        listener = socket.create_server(("127.0.0.1", tcp_port))
    with listener:
        boot(pico, stop)
        on_listening(f"socket://127.0.0.1:{listener.getsockname()[1]}")
        serve(pico, listener, stop)
