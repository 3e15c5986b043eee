"""Taking the lag out of arrays: as a board does, or from the whole record."""
