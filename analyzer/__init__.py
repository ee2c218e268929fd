"""Everything in canproof that touches a port, a file or a person. docs/api.md lists the public names."""

__version__ = "0.1.0"
