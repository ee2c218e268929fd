"""One thin module per command, each with a ``register(app)`` function.

Every module here is imported for ``--help``, so heavy imports belong inside the command functions.
"""
