"""The unlag firmware. `unlag_fw.api` has the functions to call; importing this package loads none of it."""

import gc

# An ESP32's heap is small. Collecting this often while the modules load leaves no gaps between them.
_PACKING_BYTES = 8192

root = ""  # where the files are. Only rp2/loader.py changes it, and only for a moment
foreground = False  # once true, loading in the background stops


def on_rp2() -> bool:
    try:
        import rp2  # noqa: F401 (only the RP2 port has it)
    except ImportError:
        return False
    return True


def boot() -> None:
    """Take charge of the output after any kind of reset. This is what boot.py calls.

    At power-up it also starts the stored design, if main.py is the user's own and will not.
    """
    if on_rp2():
        from .rp2.loader import park_early, resume_in_background

        if resume_in_background():
            return
        park_early()
        soft = False
    else:
        from .esp32.kept import record

        record.release_pins()
        soft = record.soft
        gc.threshold(_PACKING_BYTES)
    load(start=not soft and _main_is_users())
    gc.threshold(-1)


def _main_is_users() -> bool:
    """Return whether main.py is the user's. unlag's own starts the design later, once USB can stop it."""
    try:
        with open("/main.py", "rb") as file:
            return b"unlag_fw.load(start=True)" not in file.read(256)
    except OSError:
        return False


def load(start: bool = False) -> None:
    """Import the API and take charge of the output, now. With `start`, also do as at power-up."""
    global foreground
    foreground = True
    from . import api

    if start:
        api.power_up()
    else:
        api.wake()
