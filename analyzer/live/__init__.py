"""Work on a unit's ports as traffic happens: capture, send, replay and explore."""
