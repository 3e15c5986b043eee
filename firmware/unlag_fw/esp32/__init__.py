"""The ESP32, ESP32-S2, ESP32-S3 and ESP32-C3."""

from .driver import Esp32

__all__ = ["Esp32"]
