# unlag: starts the stored design, and leaves the REPL free.
import micropython

micropython.kbd_intr(-1)
try:
    import unlag_fw

    unlag_fw.load(start=True)
finally:
    micropython.kbd_intr(3)
