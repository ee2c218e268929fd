"""UART bytes and CAN frames from the samples of a logic analyser, with no rate or format given."""
