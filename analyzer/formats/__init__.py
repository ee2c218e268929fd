"""Capture and log formats, one module each."""
