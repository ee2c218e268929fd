"""Scenario files: how they are read, and the steps that they hold."""
