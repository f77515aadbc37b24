"""A folder's ledger. It is kept in the state's database, and a board that has answered counts as flashed."""

from dataclasses import astuple, replace
from importlib.metadata import version

from hoplabel.folder.state import DATABASE, State
from host_preprocess.provisioning.ledger import Entry, Ledger

_UNKNOWN_BUILD = "unknown"


def flashed(state: State) -> dict[str, Entry]:
    """Return what `flash` has recorded, in the order of flashing."""
    rows = state.store.database.run("SELECT name, board, port, build, air, link, app FROM ledger ORDER BY rowid")
    return {name: Entry(*values) for name, *values in rows}


def store_entry(state: State, name: str, entry: Entry, firmware: str | None) -> None:
    state.store.database.run("REPLACE INTO ledger VALUES (?, ?, ?, ?, ?, ?, ?)", (name, *astuple(entry)))
    if entry.build:
        state.store.note(
            name, build=entry.build, app=entry.app, firmware=firmware, is_straggler=False, lacks=0, envelopes=b""
        )


def forget_flashed_key(state: State) -> None:
    """Note that the key with which a board was flashed no longer says whom it hears."""
    state.store.database.run("UPDATE ledger SET air = '', link = ''")


class FolderLedger(Ledger):
    def __init__(self, state: State) -> None:
        self._state = state
        super().__init__(state.path / DATABASE, state.bundle)

    def read(self) -> dict[str, Entry]:
        entries = flashed(self._state)
        for name, board in {} if self._state.facts.is_emulated else self._state.store.boards.items():
            entry = entries.get(name, Entry("", ""))
            if board.last_seen or entry.build:
                entries[name] = replace(entry, build=board.build or _UNKNOWN_BUILD, app=board.app)
        if self._state.bundle.lineage:  # the ledger's bundle has the labels that boards hold, but for a new id
            holdings = self._state.holdings()
            self.outdated = {name for name in holdings.differing if not holdings.has_its_id(name)}
        self._stored = dict(entries)
        return entries

    def write(self) -> None:
        state = self._state
        firmware = "+".join(filter(None, [version("hoplabel").rpartition(".")[0], state.extras.firmware]))
        with state.store.together():
            state.expect_real_boards()
            for name in self._stored.keys() - self.entries.keys():
                state.store.database.run("DELETE FROM ledger WHERE name = ?", (name,))
                state.store.database.run("DELETE FROM boards WHERE name = ?", (name,))
            for name, entry in self.entries.items():
                if self._stored.get(name) is not entry:
                    store_entry(state, name, entry, firmware)
        self._stored = dict(self.entries)
