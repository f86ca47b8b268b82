"""The `vopkit` command. Commands import what they need when they run, so that `--help` answers at once."""

import sys
from typing import Annotated

import typer

import vopkit
from vopkit.cli import coding, model, service, shots, submit, video
from vopkit.cli.job_options import describe_choices
from vopkit.errors import InputError, NeedsInputError, VopkitError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
_LOCAL_COMMANDS = video.transcode, video.probe, shots.shots, coding.encode, coding.decode, model.fetch_model
for command in (*_LOCAL_COMMANDS, service.serve, service.worker, submit.submit):
    app.command(epilog=describe_choices() if command in (video.transcode, submit.submit) else None)(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"vopkit {vopkit.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Cut objects out of MPEG-1/2 video: masks, cut-outs, coded shapes and MPEG-4 video objects."""


def main() -> None:
    try:
        app(prog_name="vopkit")
    except NeedsInputError as error:
        _fail(str(error), 3)
    except VopkitError as error:
        _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except OSError as error:
        wrong_path = FileNotFoundError | PermissionError | IsADirectoryError | NotADirectoryError | FileExistsError
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        _fail(cause, 2 if isinstance(error, wrong_path) else 1)


def _fail(message: str, status: int) -> None:
    print(f"vopkit: {message}", file=sys.stderr)
    sys.exit(status)
