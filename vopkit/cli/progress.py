"""A progress bar on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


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
