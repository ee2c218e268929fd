"""A run of scenarios: their order, each attempt, and the verdict."""
