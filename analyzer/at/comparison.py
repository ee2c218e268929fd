"""Compares a unit's settings with those of a file, and gives it the file's."""

from collections.abc import Mapping

from analyzer.at.client import AtClient
from analyzer.at.store import Store
from analyzer.core import stopping
from analyzer.devices.profile import Profile
from analyzer.devices.settings import Settings


class SettingsComparison:
    """Reads the unit's settings at once. `given` are the file's."""

    def __init__(self, store: Store, profile: Profile, given: Mapping[str, object]) -> None:
        self._store, self._snapshot = store, store.whole_snapshot()
        present = store.values(self._snapshot)
        wanted = Settings.of(profile, {**present, **given}).as_json()
        self._target = store.plan(self._snapshot, wanted, reversible=False)
        reachable = store.values(self._target)
        #: The settings to which no known command can give the file's value, and those of them that none reads.
        self.unwritable = [key for key in given if reachable.get(key, present.get(key)) != wanted[key]]
        self.unreadable = [key for key in self.unwritable if key not in present]
        #: For each setting that differs, its value on the unit and in the file.
        self.differing = {
            key: (present[key], wanted[key]) for key in given if present.get(key, wanted[key]) != wanted[key]
        }

    def apply(self, client: AtClient) -> bool:
        """Store the file's settings, read them back, and restart the unit. Returns whether anything changed."""
        with stopping.shielded():  # half of the settings might be worse than either set
            if changed := bool(self._store.write(self._snapshot, self._target)):
                self._store.verify(self._target)
                client.command("AT+Z")
        return changed
