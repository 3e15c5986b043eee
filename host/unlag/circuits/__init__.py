"""The analog circuits around a board, in standard values."""
