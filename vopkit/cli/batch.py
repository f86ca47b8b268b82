"""Runs `vopkit submit`: checks its options, drives the client, and prints the progress and a summary."""

import asyncio
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import typer

from vopkit.cli.progress import Board, printable, progress_board
from vopkit.cli.summary import describe_files, suggest_cut_out, warn_if_named_like_a_file
from vopkit.client.connection import Connection
from vopkit.client.state import STATE_FOLDER
from vopkit.client.submission import SavedPackage, Submitter
from vopkit.errors import InputError, VopkitError
from vopkit.media.masks.reading import read_mask
from vopkit.pipeline.outputs import DEFAULT_OUTPUTS, OUTPUTS
from vopkit.pipeline.spec.builder import build_portable_spec
from vopkit.pipeline.spec.loading import load_json_object

_VIDEOS_AT_ONCE = 64  # between the start of the upload and the end of the download

Outcomes = dict[Path, SavedPackage | str]  # a string says why the video failed


def run_batch(videos: list[Path], server: str, key: str | None, output: Path, options: dict[str, Any]) -> None:
    """Submit the videos. An error that affects the whole batch is raised before anything is sent."""
    for video in videos:
        if not video.is_dir():
            _require_file(video)
    if output.exists() and not output.is_dir():
        raise InputError(f"{output} is a file; the output must be a folder")
    first_spellings: dict[Path, Path] = {}
    for video in videos:
        first_spellings.setdefault(video.resolve(), video)
    videos, spec = list(first_spellings.values()), _specification(**options)
    outputs = spec.get("outputs", DEFAULT_OUTPUTS)
    warn_if_named_like_a_file(output, outputs, zipped=True)
    outcomes: Outcomes = {}
    try:
        asyncio.run(_send_all(Connection(server, key), videos, spec, output, outcomes))
    except KeyboardInterrupt:
        _summarise(videos, outcomes)
        print("vopkit: stopped; jobs go on at the server, and the same command picks them up", file=sys.stderr)
        raise typer.Exit(130) from None
    _describe_packages(outcomes, outputs)
    if not _summarise(videos, outcomes):
        raise typer.Exit(1)


def _require_file(path: Path) -> Path:
    if not path.is_file():
        raise InputError(printable(f"{path} is not a file" if path.exists() else f"{path} does not exist"))
    return path


def _specification(mask: Path | None, spec: Path | None, auto: bool, **options: Any) -> dict[str, Any]:
    """Build the job specification as JSON. The service validates it against each video's size and length."""
    size = (0, 0)
    if mask is not None:
        height, width = read_mask(_require_file(mask)).shape
        size = width, height
    given = None if spec is None else load_json_object(_require_file(spec).read_bytes())
    auto = auto or not (mask or spec or options["box"] or options["point"])
    job = build_portable_spec(size, mask=mask, spec=given, auto=auto, **options)
    if job.get("alpha") is not None:
        raise InputError("submit takes no alpha, since ready masks belong to one video; use transcode or the HTTP API")
    return job


async def _send_all(
    connection: Connection, videos: list[Path], spec: dict[str, Any], output: Path, outcomes: Outcomes
) -> None:
    async with connection.http:
        await connection.check_service()
        (output / STATE_FOLDER).mkdir(parents=True, exist_ok=True)
        submitter, waiting = Submitter(connection, spec, output, videos), iter(videos)

        async def work(board: Board) -> None:
            for video in waiting:
                outcomes[video] = await _outcome(submitter, video, board)

        with progress_board(len(videos)) as board:
            await asyncio.gather(*(work(board) for _ in range(_VIDEOS_AT_ONCE)))


async def _outcome(submitter: Submitter, video: Path, board: Board) -> SavedPackage | str:
    line = board.line(str(video))
    try:
        saved = await submitter.submit(video, line)
    except (VopkitError, OSError) as error:
        cause = os.strerror(error.errno).lower() if isinstance(error, OSError) and error.errno else str(error)
        line.finish(f"failed: {cause}")
        return cause
    for warning in saved.warnings:
        line.say(f"warning: {warning}")
    line.finish(f"{'saved' if saved.is_new else 'already saved'} as {saved.package}")
    return saved


def _describe_packages(outcomes: Outcomes, outputs: Sequence[str]) -> None:
    """Say what the packages hold, on standard error, since scripts read the failures from standard output."""
    saved = [(outcome.package, video) for video, outcome in outcomes.items() if isinstance(outcome, SavedPackage)]
    if saved:
        files = describe_files({OUTPUTS[name].paths: name for name in outputs})
        heading = "The zip holds:" if len(saved) == 1 else "Each zip holds:"
        print(heading, *files, *suggest_cut_out(outputs, *saved[0]), sep="\n", file=sys.stderr)


def _summarise(videos: list[Path], outcomes: Outcomes) -> bool:
    """Print the summary, and return whether every video has its package."""
    saved = sum(isinstance(outcome, SavedPackage) for outcome in outcomes.values())
    failed = [video for video in videos if isinstance(outcomes.get(video), str)]
    counts = {"saved": saved, "failed": len(failed), "unfinished": len(videos) - len(outcomes)}
    print(", ".join(f"{count} {word}" for word, count in counts.items() if count or word == "saved"))
    for video in failed:
        print(printable(f"{video}: {outcomes[video]}"))
    return saved == len(videos)
