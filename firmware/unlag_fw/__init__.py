"""The unlag firmware. `unlag_fw.api` has the functions to call; importing this package loads none of it."""


def on_rp2() -> bool:
    try:
        import rp2  # noqa: F401 (only the RP2 port has it)
    except ImportError:
        return False
    return True


def boot() -> None:
    """For boot.py, which runs after every kind of reset."""
    if on_rp2():
        from .rp2 import wake_in_background

        wake_in_background()
    else:
        from . import api

        api.wake()
