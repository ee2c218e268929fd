"""Judges a unit from a capture of both its sides, by comparing what came out with what its input calls for.

`run` is the way in. `sources` merges the logs, `stretches` cuts them where the settings change, and `windows` takes
each stretch a few seconds at a time. `thinning` leaves out the frames that plainly came out right. For the rest, and
each way through the unit, `judge` has `prediction` list the expected output, `alignment` find it in the actual
output, and `diagnosis` name what is left over on either side. `report` prints the result.
"""
