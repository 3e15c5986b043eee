"""Take the lag out of a slow sensor."""
