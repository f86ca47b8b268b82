"""With this folder on PYTHONPATH, billiard spawns as it does on macOS, and the calls that only Linux has are gone."""

import os
import select
import socket
import sys

del os.sched_getaffinity, os.O_TMPFILE, select.epoll, socket.TCP_KEEPIDLE

if "vopkit.workers" in sys.orig_argv or "--billiard-fork" in sys.orig_argv:
    sys.platform = "darwin"
    import billiard.util

    sys.platform = "linux"
    billiard.util.set_pdeathsig = lambda _: None
