"""With this folder on PYTHONPATH, a worker's decoder crashes or hangs on videos of certain widths."""

import ctypes
import sys
import time

CRASHES_JOBS, CRASHES_INDEXING, HANGS_JOBS = 176, 192, 208


def _break_decoder(queue):
    from vopkit.media.video.reader import Reader

    decode = Reader.decode

    def faulty_decode(reader, *arguments):
        for picture in decode(reader, *arguments):
            if (queue, picture.width) in (("vopkit.job", CRASHES_JOBS), ("vopkit.index", CRASHES_INDEXING)):
                ctypes.string_at(0)
            if (queue, picture.width) == ("vopkit.job", HANGS_JOBS):
                time.sleep(3600)
            yield picture

    Reader.decode = faulty_decode


if sys.orig_argv[2:4] == ["-m", "vopkit.workers"]:
    _break_decoder(sys.orig_argv[4])
