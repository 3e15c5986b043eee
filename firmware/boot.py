# unlag: parks the output at power-up, and picks up again after a soft reset.
import micropython

micropython.kbd_intr(-1)  # ahead of everything else: a Ctrl-C must not leave the output unattended
try:
    import unlag_fw

    unlag_fw.boot()
finally:
    micropython.kbd_intr(3)
