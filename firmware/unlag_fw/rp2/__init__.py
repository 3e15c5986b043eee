"""The RP2040 and the RP2350."""
