"""Records as text or as a file, one module for each format. `printer.py` has what the text formats share."""
