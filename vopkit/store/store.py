"""One handle on all that the service keeps."""

from vopkit.errors import InputError
from vopkit.settings import Settings
from vopkit.store.database import connect
from vopkit.store.files import Files
from vopkit.store.leases import Leases
from vopkit.store.leftovers import Leftovers
from vopkit.store.live import LivePlanes
from vopkit.store.records import Records
from vopkit.store.scratch import Scratch
from vopkit.store.uploads import Uploads


class Store:
    """Threads may share one. It must not be carried across a fork."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        try:
            self.scratch = Scratch(settings.data_dir / "scratch")
            with self.scratch.folder():
                pass
        except OSError as error:
            raise InputError(f"the data folder {settings.data_dir} cannot be written to: {error.strerror}") from error
        self.files = Files(settings)
        self.engine = connect(settings)
        self.records = Records(self.engine)
        self.leftovers = Leftovers(self.engine, self.files)
        self.uploads = Uploads(self.engine, self.files, self.leftovers, settings)
        self.live = LivePlanes(self.engine)
        self.leases = Leases(self.engine, settings.lease_seconds, settings.max_attempts)

    def check_database(self) -> None:
        with self.engine.connect() as connection:
            connection.exec_driver_sql("SELECT 1 FROM jobs LIMIT 1")

    def check_storage(self) -> None:
        self.scratch.check_room()
        self.files.check()
