"""What goes onto a board: MicroPython itself, the firmware, and the filesystem that holds it."""
