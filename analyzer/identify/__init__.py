"""Finds out what unit is on two ports, and how it is set, from what it makes of a few frames and bytes."""
