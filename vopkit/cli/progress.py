"""Progress on standard error: bars on a terminal, and plain lines elsewhere."""

import sys
import threading
import time
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from vopkit.kernels import COMPILING_STAGE

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

_TICK_SECONDS = 0.5
_BRIEF_SECONDS = 0.5  # after which a pipe gets a line for each tenth
_QUIET_SECONDS = 20  # after which a pipe gets a line for any advance, however small


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """Yield a function of a stage's name and the share done, which drives a bar on a terminal and lines elsewhere."""
    from rich.console import Console
    from rich.progress import Progress

    console, lines = Console(stderr=True), ProgressLines()
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("starting", total=1.0, stage="starting")

        def report(stage: str, done: float) -> None:
            bar.update(task, description=stage, completed=done, stage=stage)
            if not console.is_terminal:
                lines.report(stage, done)

        def compiling(seconds: float) -> None:
            stage = bar.tasks[0].fields["stage"]
            bar.update(task, description=f"{stage} ({COMPILING_STAGE})" if seconds else stage)
            if seconds and not console.is_terminal:
                lines.compiling(seconds)

        with _watching_the_compiler(compiling):
            yield report
        if not console.is_terminal and bar.tasks[0].fields["stage"] != "starting":
            lines.report(bar.tasks[0].fields["stage"], 1.0)


class ProgressLines:
    """Progress for a pipe or a log: a line for each stage, and in steps that are smaller the slower a stage is."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._printed: dict[str, int] = {}  # the last percentage of each stage
        self._started_at = self._printed_at = clock()
        self._compiling_told = False

    def report(self, stage: str, done: float) -> None:
        percent, before, quiet = int(done * 100 + 1e-6), self._printed.get(stage), self._clock() - self._printed_at
        step = 1 if quiet >= _QUIET_SECONDS else 10 if quiet >= _BRIEF_SECONDS else 50
        if before is None or percent // step > before // step:
            self._printed[stage] = percent
            self._print(f"{stage} {percent}%")
        elif percent == before and quiet >= max(_QUIET_SECONDS, self._printed_at - self._started_at):
            self._print(f"{stage} {percent}%, still at work")

    def compiling(self, seconds: float) -> None:
        """The compiler cannot tell how much is left, so its lines give the time that it has taken."""
        if not self._compiling_told:
            self._compiling_told = True
            self._print(f"{COMPILING_STAGE}...")
        elif self._clock() - self._printed_at >= _QUIET_SECONDS:
            self._print(f"compiling, {seconds:.0f} s so far")

    def _print(self, line: str) -> None:
        self._printed_at = self._clock()
        print(line, file=sys.stderr, flush=True)


@contextmanager
def _watching_the_compiler(report: Callable[[float], None]) -> Iterator[None]:
    """Call `report` regularly with the seconds that Numba has spent compiling, or with 0 while it does not compile."""
    from numba.core import event

    class Listener(event.Listener):
        running = 0  # Numba's compiler lock guards it

        def on_start(self, _: Any) -> None:
            self.running += 1

        def on_end(self, _: Any) -> None:
            self.running = max(self.running - 1, 0)

    listener, finished = Listener(), threading.Event()

    def watch() -> None:
        seconds = 0.0
        while not finished.wait(_TICK_SECONDS):
            seconds += _TICK_SECONDS * bool(listener.running)
            report(seconds if listener.running and seconds > 2 * _TICK_SECONDS else 0)

    watcher = threading.Thread(target=watch, daemon=True)
    with event.install_listener("numba:compile", listener):
        watcher.start()
        try:
            yield
        finally:
            finished.set()
            watcher.join()


@contextmanager
def progress_board(count: int) -> Iterator["Board"]:
    """For `count` files, of which several are in progress at once."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
    from rich.table import Column

    def text(field: str) -> TextColumn:
        return TextColumn(field, markup=False, table_column=Column(ratio=2, no_wrap=True, overflow="ellipsis"))

    console = Console(stderr=True)
    columns = text("{task.description}"), BarColumn(20), TaskProgressColumn(), text("{task.fields[stage]}")
    with Progress(*columns, console=console, expand=True, transient=True, disable=not console.is_terminal) as bars:
        yield Board(bars, count)


class Board:
    def __init__(self, bars: "Progress", count: int) -> None:
        self._bars = bars
        self._whole = bars.add_task(f"{count} in all", total=count, stage="", visible=count > 1)

    def line(self, name: str) -> "Line":
        return Line(self._bars, self._whole, printable(name))


class Line:
    """One file's progress."""

    def __init__(self, bars: "Progress", whole: "TaskID", name: str) -> None:
        self._bars, self._whole, self._name = bars, whole, name
        self._task = bars.add_task(name, total=1.0, stage="", visible=False)
        self._told: tuple[str, int] | None = None

    def show(self, stage: str, done: float | None = None) -> None:
        """Off a terminal, a line is printed for each stage and each quarter."""
        self._bars.update(self._task, stage=printable(stage), completed=done, visible=True)
        before, self._told = self._told, (stage, int(4 * (done or 0)))
        if self._bars.disable and self._told != before:
            self.say(f"{stage} {done:.0%}" if done else stage)

    def say(self, text: str) -> None:
        self._bars.console.out(f"{self._name}: {printable(text)}", highlight=False)

    def finish(self, text: str) -> None:
        self._bars.remove_task(self._task)
        self._bars.advance(self._whole)
        self.say(text)


def printable(text: str) -> str:
    """A file's name may hold line breaks, a terminal's control codes, or bytes that are no text."""
    return "".join(ascii(letter)[1:-1] if unicodedata.category(letter) in ("Cc", "Cs") else letter for letter in text)
