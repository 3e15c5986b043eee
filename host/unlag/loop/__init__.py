"""Feedback loops: the controller, its margins, and the choice of its gains."""

from unlag.loop.controller import Controller

__all__ = ["Controller"]
