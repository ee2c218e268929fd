"""The vocabulary in which a framing describes its messages, and the code that is made from such a description."""
