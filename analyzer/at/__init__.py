"""Talks to a converter in AT command mode."""
