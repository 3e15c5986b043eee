"""The unlag firmware. `unlag_fw.api` has the functions to call; importing this package loads none of it."""

root = ""  # where the files are. Only rp2/loader.py changes it, and only for a moment
foreground = False  # once true, loading in the background stops


def on_rp2() -> bool:
    try:
        import rp2  # noqa: F401 (only the RP2 port has it)
    except ImportError:
        return False
    return True


def boot() -> None:
    """For boot.py, which runs after every kind of reset."""
    if on_rp2():
        from .rp2.loader import resume_in_background

        if resume_in_background():
            return
    load()


def load(start: bool = False) -> None:
    """Import the API and take charge of the output, now. With `start`, also do as at power-up."""
    global foreground
    foreground = True
    from . import api

    if start:
        api.power_up()
    else:
        api.wake()
