"""``canproof check-driver``: the conformance engine with the roles turned round.

To the engine, a driver is one more converter with two ports. Its host port is the pty or socket on which we play the
unit, and its CAN side is its standard input and output, which carry one frame a line. So ``send host`` gives it
bytes, ``expect can`` is a frame that it must deliver, and the language, the player and the reports stay as they are.

`wire.py` joins the two ports, `rig.py` starts the driver and waits until it works, `claims.py` finds out which formats
and directions it has, and `session.py` gives the verdicts.

Every pytest run imports this package for its fixtures, so this module imports nothing.
"""
