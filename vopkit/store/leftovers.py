"""Tracks leftovers: stored folders that no record owns, and that must be removed.

Files and records cannot change in one step, so a row names each folder that a crash in between would orphan. Comparing
the storage with the records would need no rows, but would empty it if the database were ever lost.
"""

from sqlalchemy import Engine, delete, insert, select

from vopkit.store.database import clock, transaction
from vopkit.store.models import LeftoverRecord
from vopkit.store.storage.files import Files

_LONGEST_REQUEST_SECONDS = 24 * 3600


class Leftovers:
    def __init__(self, engine: Engine, files: Files) -> None:
        self._engine, self._files = engine, files

    def expect(self, folder: str) -> None:
        """Register the folder of a record that is yet to be added. Call this before filling the folder."""
        with transaction(self._engine) as session:
            session.execute(
                insert(LeftoverRecord).values(folder=folder, due=clock(self._engine) + _LONGEST_REQUEST_SECONDS)
            )

    def remove(self, folder: str) -> None:
        """Remove a folder if it is still a leftover. Its record may have been added even though the commit raised."""
        with transaction(self._engine) as session:
            # The lock waits for a commit that is still on its way.
            if session.get(LeftoverRecord, folder, with_for_update=True) is None:
                return
        self._files.delete_folder(folder)
        with transaction(self._engine) as session:
            session.execute(delete(LeftoverRecord).where(LeftoverRecord.folder == folder))

    def remove_due(self) -> None:
        with transaction(self._engine) as session:
            due = session.scalars(select(LeftoverRecord.folder).where(LeftoverRecord.due <= clock(self._engine))).all()
        for folder in due:
            self.remove(folder)
