"""The unit on its bench: its ports, its settings, and the playing of steps on them."""
