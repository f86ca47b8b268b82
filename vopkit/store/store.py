"""One handle on all that the service keeps."""

from contextlib import suppress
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
from vopkit.store.records import NotFoundError, RecordStore, require_usable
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

        Another title or stream than the default is indexed on its first use, and that index is stored too.
        """
        require_usable(record)
        index = self.stored_index(record, choices)
        video = self.open_copy(record, self.files.local_path(record.source_key, scratch), choices, index, progress)
        if index is None:
            (scratch / "other-index").write_bytes(video.index.to_bytes())
            self.files.move_in(scratch / "other-index", _index_key(record, choices))
            try:
                self.records.find(VideoRecord, record.id)
            except NotFoundError:  # it was deleted meanwhile, and nothing else would remove the index
                self.files.delete_folder(record.folder)
        return video

    @staticmethod
    def open_copy(
        record: VideoRecord, path: Path, choices: Choices, index: FrameIndex | None, progress: Progress | None = None
    ) -> Video:
        """Open a local copy of a stored video. It is indexed unless `index` is that of these choices."""
        source = open_source(path, choices._replace(title=choices.title or record.source.get("title")))
        return Video.open(source, choices.stream, index=index, progress=progress)

    def stored_index(self, record: VideoRecord, choices: Choices) -> FrameIndex | None:
        """Return the index of an indexed video's title and stream, or None if no job has used them yet."""
        if (key := _index_key(record, choices)) == record.index_key:
            return FrameIndex.from_bytes(self.files.read(key))
        with suppress(FileNotFoundError, InputError):  # it can be made again
            return FrameIndex.from_bytes(self.files.read(key))
        return None

    def check_database(self) -> None:
        with self.engine.connect() as connection:
            connection.exec_driver_sql("SELECT 1 FROM jobs LIMIT 1")

    def check_storage(self) -> None:
        self.scratch.check_room()
        self.files.check()


def _index_key(record: VideoRecord, choices: Choices) -> str:
    if choices.title in (None, record.source.get("title")) and choices.stream in (None, record.source["stream"]):
        return record.index_key
    return f"{record.index_key}-title-{choices.title}-stream-{choices.stream}".lower()
