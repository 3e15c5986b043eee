# unlag: parks the output after any reset, and resumes a design that a soft reset interrupted.
import micropython

micropython.kbd_intr(-1)  # ahead of everything else: a Ctrl-C must not leave the output unattended
try:
    import unlag_fw

    unlag_fw.boot()
finally:
    micropython.kbd_intr(3)
