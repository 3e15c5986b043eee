# unlag: starts the stored design, and leaves the REPL free.
import unlag_fw

unlag_fw.power_up()
