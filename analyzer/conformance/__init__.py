"""Scenario files, the engine that plays them against a unit, and its reports."""
