"""What can be checked of Windows on another system: the command and the library use nothing that only POSIX has."""

import ast
import os
import signal
import subprocess
import sys

import pytest

import vopkit
from tests.harness.service import ROOT

SERVICE = ("app/", "runtime/", "store/", "workers/", "cli/launcher.py")
MODULES = {"fcntl", "grp", "pty", "pwd", "resource", "syslog", "termios", "tty"}
NAMES = {
    os: "pread preadv pwrite fork nice getuid geteuid killpg setsid statvfs sendfile fdatasync fchown chown mkfifo "
    "posix_fadvise sysconf uname getloadavg sched_getaffinity O_NOFOLLOW O_NONBLOCK O_DIRECTORY O_CLOEXEC O_TMPFILE",
    signal: "alarm setitimer pause SIGALRM SIGKILL SIGHUP SIGPIPE SIGUSR1 SIGCHLD SIGQUIT",
}
GUARDED = {("cores.py", "os.sched_getaffinity"), ("pipeline/precompile.py", "os.nice")}


def names_used(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            yield f"{node.value.id}.{node.attr}"
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        elif isinstance(node, ast.keyword):
            yield node.arg


def test_only_the_service_names_what_windows_lacks():
    lacking = {f"{module.__name__}.{name}" for module, names in NAMES.items() for name in names.split()}
    lacking |= MODULES | {"socket.AF_UNIX", "preexec_fn", "pass_fds", "process_group", "dir_fd"}
    paths = {path.relative_to(ROOT / "vopkit").as_posix(): path for path in (ROOT / "vopkit").rglob("*.py")}
    local = {name: path for name, path in paths.items() if not name.startswith(SERVICE)}
    assert {(name, used) for name, path in local.items() for used in names_used(path) if used in lacking} == GUARDED


def test_a_video_is_transcoded_without_those_calls(crossing, tmp_path, monkeypatch):
    for module, names in NAMES.items():
        for name in set(names.split()) - {"O_TMPFILE"}:  # tempfile has already seen that one
            monkeypatch.delattr(module, name, raising=False)
    package = vopkit.transcode(crossing.video, tmp_path, mask=crossing.mask, tracker="paper", outputs="alpha", end=4)
    assert len(list(package.path.glob("alpha/*.png"))) == 4


@pytest.mark.parametrize("command", ["serve", "worker"])
def test_the_service_is_refused_before_it_is_imported(command, tmp_path):
    script = "import sys, vopkit.cli.main as m; sys.platform = 'win32'; sys.modules['vopkit.cli.launcher'] = None"
    arguments = [sys.executable, "-c", f"{script}; m.main()", command]
    result = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 2
    assert result.stderr == f"vopkit: vopkit {command} does not run on Windows itself; run it in WSL or in Docker\n"
