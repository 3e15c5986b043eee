# unlag: starts the stored design, and leaves the REPL free.
import micropython

micropython.kbd_intr(-1)
try:
    from unlag_fw import api

    api.power_up()
finally:
    micropython.kbd_intr(3)
