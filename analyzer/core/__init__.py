"""What every other folder uses: timed entries, byte patterns, documents, files, the clock, stopping and text."""
