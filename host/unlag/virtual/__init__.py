"""Virtual boards: the real firmware, with a simulated sensor on its pins."""
