"""The ESP32, ESP32-S2, ESP32-S3 and ESP32-C3. This imports nothing, so that `kept` loads at once."""
