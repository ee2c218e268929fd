"""Settings and conversion rules of each device, with no I/O."""
