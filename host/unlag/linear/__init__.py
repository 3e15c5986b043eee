"""The plant, and the mathematics of linear systems."""
