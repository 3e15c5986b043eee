"""Designing: what a user asks for, how unlag chooses the rest, and the file that holds the result."""

from unlag.model import Design, Impossible, Output

__all__ = ["Design", "Impossible", "Output"]
