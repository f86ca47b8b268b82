"""The `vopkit` command. Commands import what they need when they run, so that `--help` answers at once."""

import sys
from collections import Counter
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperOption

import vopkit
from vopkit.cli import coding, export, model, service, submit, video
from vopkit.cli.summary import warn
from vopkit.errors import InputError, NeedsInputError, VopkitError
from vopkit.pipeline.outputs import Output
from vopkit.pipeline.spec.options import Described
from vopkit.pipeline.spec.schema import OPTIONS


class _Command(TyperCommand):
    """A command that describes the choices of its options, and drops no option silently."""

    def get_short_help_str(self, limit: int = 45) -> str:
        return super().get_short_help_str(sys.maxsize)  # the list of commands wraps a sentence, and does not cut it

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        for name in (parameter.name for parameter in self.params):
            if name in OPTIONS and OPTIONS[name].choices:
                with formatter.section(f"Choices for --{name}"):
                    formatter.write_dl([(value, _describe(one)) for value, one in OPTIONS[name].choices.items()])

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        for option, uses in Counter(self.make_parser(ctx).parse_args(list(args))[2]).items():
            if uses > 1 and isinstance(option, TyperOption) and not (option.multiple or option.is_flag):
                mistaken = option.name == "output" and any(other.name == "outputs" for other in self.params)
                hint = "; --outputs chooses the formats" if mistaken else ""
                warn(f"{option.opts[0]} is given {uses} times, and only the last is used{hint}")
        return super().parse_args(ctx, args)


def _describe(choice: Described) -> str:
    if not isinstance(choice, Output):
        return f"{choice.description}."
    files = choice.paths.replace(", ...", " and so on")
    return f"{choice.description}. {choice.details} Files: {files}. Open with {choice.opens_with}."


app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 200},
)
_LOCAL_COMMANDS = (
    video.transcode,
    export.export,
    video.probe,
    video.shots,
    video.frame,
    coding.encode,
    coding.decode,
    model.fetch_model,
)
for command in (*_LOCAL_COMMANDS, service.serve, service.worker, submit.submit):
    app.command(cls=_Command)(command)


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
