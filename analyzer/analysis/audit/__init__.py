"""Conformance from a two-sided capture: what went into a unit, paired with what came out.

`stretches` cuts a capture where the settings change. For each way through the unit, `to_can` and `to_host`
turn the input into dues, `alignment` finds them in the output, and `diagnosis` names what is left over.
"""
