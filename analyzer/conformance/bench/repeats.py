"""Removes the repeats of an unacknowledged frame from what a listen-only unit hands to the host.

On a bench of two nodes nobody acknowledges a frame that is sent to a listen-only unit. The interface repeats it
until it is withdrawn, and a sound unit converts every repeat. A scenario is to see the frame once.
"""

from analyzer.core.patterns import Fit, Pattern


class Repeats:
    def __init__(self) -> None:
        #: For each frame that is repeated, the forms that it may have on the host side.
        self._frames: list[list[Pattern]] = []
        self._seen: list[list[Pattern]] = []
        self._held = bytearray()

    def expect(self, forms: list[Pattern]) -> None:
        """Let one copy of this frame through, and drop the rest."""
        self._frames.insert(0, forms)
        self._seen = [other for other in self._seen if other != forms]

    def filter(self, data: bytes) -> bytes:
        """`data` without repeats. Bytes that may be the start of one are held until the rest comes."""
        self._held += data
        passed = bytearray()
        while self._held:
            fits = [(form.fit(self._held), len(form), forms) for forms in self._frames for form in forms]
            whole = next(((size, forms) for fit, size, forms in fits if fit is Fit.YES), None)
            if whole is None and any(fit is Fit.NOT_YET for fit, _, _ in fits):
                break
            size, forms = whole or (1, [])
            if forms not in self._seen:
                passed += self._held[:size]
                self._seen += [forms] if forms else []
            del self._held[:size]
        return bytes(passed)
