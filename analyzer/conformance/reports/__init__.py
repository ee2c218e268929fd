"""Each report is a function of the run record."""
