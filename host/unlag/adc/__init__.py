"""Real ADCs: the uneven codes of each chip, and the dither that hides them."""
