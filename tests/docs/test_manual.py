"""What the manual repeats from the code or the tree is still so. `make docs` checks the links between its pages."""

import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from typer.main import get_command

from vopkit import __all__ as public_names
from vopkit import limits
from vopkit.cli.main import app
from vopkit.codecs import SHAPE_CODECS
from vopkit.limits import Limits
from vopkit.pipeline.outputs import DEFAULT_OUTPUTS, OUTPUTS
from vopkit.pipeline.spec.schema import JobSpec, PromptSpec, parse_spec
from vopkit.settings import Settings
from vopkit.tracking.presets import TRACKERS

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
FRONT_PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md"]
PAGES = [*FRONT_PAGES, *sorted(DOCS.rglob("*.md"))]
COMMANDS = get_command(app).commands


def table(page, heading=""):
    """The rows of the first table after the heading, as lists of cells."""
    text = (DOCS / page).read_text()
    rows = re.search(r"(^\|.*\n)+", text[text.index(heading) :], re.MULTILINE)[0].splitlines()[2:]
    return [[cell.strip() for cell in row.split("|")[1:-1]] for row in rows]


def names(rows):
    return {name for row in rows for name in re.findall(r"`([\w-]+)", row[0])}


def amount(cell):
    number, unit = re.match(r"([\d,]+(?:\.\d+)?) ?([KMG]iB)?", cell).groups()
    return float(number.replace(",", "")) * {"GiB": 2**30, "MiB": 2**20, "KiB": 2**10, None: 1}[unit]


def links(page):
    return [link for link in re.findall(r"\]\(([^)]+)\)", page.read_text()) if "://" not in link]


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_the_paths_and_modules_that_pages_name_exist():
    named = set()
    for page in PAGES:
        text = page.read_text()
        named.update(re.findall(r"(?<![\w/.-])(?:vopkit|tests|benchmarks|examples|docs)/[\w/.-]*[\w/]", text))
        modules = re.findall(r"(?:python -m |`(?=benchmarks\.))(\w+(?:\.[a-z]\w*)+)", text)
        named.update(module.replace(".", "/") + ".py" for module in modules)
    assert {"vopkit/pipeline/run.py", "benchmarks/accuracy.py"} <= named
    assert [path for path in sorted(named) if not (ROOT / path).exists()] == []


@pytest.mark.parametrize("page", FRONT_PAGES, ids=lambda page: page.name)
def test_links_outside_the_site_lead_somewhere(page):
    for link in links(page):
        path, _, anchor = link.partition("#")
        target = ROOT / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_index_lists_every_page():
    listed = {DOCS / link for link in links(DOCS / "index.md")}
    assert listed | {DOCS / "index.md"} == set(DOCS.rglob("*.md"))


def test_the_architecture_lists_every_package():
    packages = {f"`vopkit/{path.parent.name}/`" for path in ROOT.glob("vopkit/*/__init__.py")}
    assert {row[0] for row in table("development/architecture.md")} == packages


@pytest.mark.parametrize(
    ("page", "heading", "in_the_code"),
    [
        ("reference/specification.md", "## Keys", JobSpec.model_json_schema()["properties"]),
        ("reference/specification.md", "## Prompts", PromptSpec.model_fields),
        ("reference/trackers.md", "", TRACKERS),
        ("reference/shapes.md", "", SHAPE_CODECS),
        ("reference/python.md", "", public_names),
        ("formats/package.md", "", OUTPUTS),
    ],
    ids=["keys", "prompts", "trackers", "shape codecs", "library", "outputs"],
)
def test_a_table_lists_what_the_code_has(page, heading, in_the_code):
    assert names(table(page, heading)) == set(in_the_code)


def test_the_default_outputs_are_marked():
    assert names(row for row in table("formats/package.md") if row[2] == "yes") == set(DEFAULT_OUTPUTS)


def test_the_settings_and_their_numeric_defaults_are_listed():
    headings = ("## Settings of the service", "## Limits")
    listed = {}
    for variables, defaults, _ in (row for heading in headings for row in table("reference/settings.md", heading)):
        for place, name in enumerate(re.findall(r"`VOPKIT_(\w+)`", variables)):
            listed[name.lower()] = defaults.split(", ")[place:]
    fields = Settings.model_fields | Limits.model_fields
    assert set(listed) == {*fields, "model_dir"}
    for name, field in fields.items():
        if isinstance(field.default, int | float):
            assert amount(listed[name][0]) == field.default, name


def test_the_fixed_limits_are_listed():
    rows = table("reference/settings.md", "## Limits")
    listed = Counter(amount(value) for limit, value, _ in rows if "VOPKIT_" not in limit and value[0].isdigit())
    assert Counter(value for name, value in vars(limits).items() if name.startswith("MOST_")) <= listed


def test_every_command_is_listed():
    listed = re.findall(r"`vopkit ([\w-]+)", " ".join(row[0] for row in table("reference/commands.md")))
    assert set(listed) == set(COMMANDS)


def test_the_commands_in_pages_use_flags_that_exist():
    uses = [use for page in PAGES for use in re.findall(r"\bvopkit ([a-z-]+) ([^`#|\n]*)", page.read_text())]
    flags = {(name, flag) for name, rest in uses if name in COMMANDS for flag in re.findall(r"--[a-z-]+", rest)}
    assert ("decode", "--over") in flags
    known = {(name, flag) for name, command in COMMANDS.items() for option in command.params for flag in option.opts}
    assert flags - known == set()


def test_the_guides_specification_is_valid():
    (text,) = re.findall(r"```json\n(.*?)```", (DOCS / "guides/tracking.md").read_text(), re.DOTALL)
    assert parse_spec(text).objects[0].prompt_frames == [0, 40]


def test_the_site_loads_nothing_from_other_hosts(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path], cwd=ROOT, check=True)
    files = [*tmp_path.rglob("*.html"), *tmp_path.rglob("*.css")]
    assert tmp_path / "tutorial.html" in files
    remote = re.compile(r"""(?:\bsrc=|<link[^>]*href=|url\(|@import )["']?(?:https?:)?//""")
    assert [file for file in files if remote.search(file.read_text())] == []
