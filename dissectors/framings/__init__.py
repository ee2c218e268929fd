"""One module for each framing."""
