"""Talking to a board, real or virtual, over the raw REPL."""
