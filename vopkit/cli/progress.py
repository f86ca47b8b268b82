"""Progress on standard error: bars on a terminal, and plain lines elsewhere."""

import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """Yield a function of a stage's name and the share done. Off a terminal it prints each stage once."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("starting", total=1.0)

        def report(stage: str, done: float) -> None:
            if stage != bar.tasks[0].description and not console.is_terminal:
                console.print(f"{stage}...", highlight=False)
            bar.update(task, description=stage, completed=done)

        yield report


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
