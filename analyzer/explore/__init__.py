"""Seeded random traffic, judged by the audit's rules and shrunk to a scenario; and the rate ramp."""
