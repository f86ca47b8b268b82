"""The supervisor, with small commands in place of a worker."""

import json

import psutil

from tests.harness.service import alive, wait_until
from vopkit.runtime.supervisor import supervised


def test_a_command_that_keeps_dying_at_its_start_is_an_error(capfd):
    lines = []

    def has_an_error():
        lines.extend(capfd.readouterr().err.splitlines())
        return any('"error"' in line for line in lines)

    with supervised(["sh", "-c", "exit 7"], {"VOPKIT_LOG_FORMAT": "json"}):
        wait_until(has_an_error, 60)
    logged = [json.loads(line) for line in lines]
    assert [line["level"] for line in logged] == ["warning", "warning", "error"]
    assert "keeps dying at its start (3 times in a row, now with status 7)" in logged[-1]["message"]


def test_a_killed_supervisor_leaves_nothing_even_without_the_help_of_linux(tmp_path):
    """Linux kills only the supervisor's own child, so a grandchild fares as every process does on macOS."""
    noted = tmp_path / "pids"
    noted.touch()
    with supervised(["sh", "-c", 'sleep 0.5; sleep 600 & echo $! >> "$0"; wait', str(noted)]):
        [first] = map(psutil.Process, map(int, wait_until(lambda: noted.read_text().split(), 60)))
        first.parent().parent().kill()
        second = psutil.Process(int(wait_until(lambda: noted.read_text().split()[1:], 60)[0]))
        assert alive([first, second]) == [second]
    wait_until(lambda: not alive([second]), 30)
