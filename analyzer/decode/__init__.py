"""Turns timed entries into records, for files and live ports alike. Start at `driver.py`; `log.py` reads a file."""
