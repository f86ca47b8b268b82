"""One handle on all that the service keeps."""

from pathlib import Path

from vopkit.errors import InputError
from vopkit.media.sources.opening import DEFAULT_CHOICES, Choices, open_source
from vopkit.media.video.frame_index import FrameIndex
from vopkit.media.video.scan import Progress
from vopkit.media.video.video import Video
from vopkit.settings import Settings
from vopkit.store.database import connect
from vopkit.store.leases import Leases
from vopkit.store.leftovers import Leftovers
from vopkit.store.live import LiveLabelMaps
from vopkit.store.models import VideoRecord
from vopkit.store.outbox import Outbox
from vopkit.store.presence import Presence
from vopkit.store.records import RecordStore, require_usable
from vopkit.store.storage.files import Files
from vopkit.store.storage.scratch import Scratch
from vopkit.store.uploads import Uploads


class Store:
    """The database and the storage together. Threads may share one, but it must not be carried across a fork."""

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
        self.records = RecordStore(self.engine)
        self.leftovers = Leftovers(self.engine, self.files)
        self.uploads = Uploads(self.engine, self.files, self.leftovers, settings)
        self.live = LiveLabelMaps(self.engine)
        self.outbox = Outbox(self.engine)
        self.presence = Presence(self.engine)
        self.leases = Leases(self.engine, settings.lease_seconds, settings.max_attempts)

    def open_video(
        self, record: VideoRecord, scratch: Path, choices: Choices = DEFAULT_CHOICES, progress: Progress | None = None
    ) -> Video:
        """Open a stored video, which can be read for as long as the folder `scratch` exists.

        The stored index is that of the default choices. With others, the video is indexed again.
        """
        require_usable(record)
        index = FrameIndex.from_bytes(self.files.read(record.index_key))
        path = self.files.local_path(record.source_key, scratch)
        source = open_source(path, choices._replace(title=choices.title or index.info.title))
        return Video.open(source, choices.stream, index=index, progress=progress)

    def check_database(self) -> None:
        with self.engine.connect() as connection:
            connection.exec_driver_sql("SELECT 1 FROM jobs LIMIT 1")

    def check_storage(self) -> None:
        self.scratch.check_room()
        self.files.check()
