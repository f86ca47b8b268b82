import doctest
import importlib
import inspect
import shutil
from pathlib import Path

import pytest

import vopkit
from vopkit.media.sample import sample_frame, write_mpeg

ROOT = Path(vopkit.__file__).parents[1]
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in (ROOT / "vopkit").rglob("*.py")
    if ">>> " in path.read_text()
)
CLASSES = [vopkit.Client, vopkit.Package]
PUBLIC = [vopkit.transcode, vopkit.open_package, vopkit.probe, *CLASSES] + [
    method for kind in CLASSES for name, method in inspect.getmembers(kind, inspect.isfunction) if name[0] != "_"
]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """What the examples name: the start of the sample clip, and a package of it."""
    folder = tmp_path_factory.mktemp("examples")
    write_mpeg(folder / "sample.mpg", map(sample_frame, range(5)))
    vopkit.transcode(
        folder / "sample.mpg", folder / "package", box=(68, 108, 155, 212), tracker="fast", outputs="alpha"
    )
    return folder


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_hold(name, files, tmp_path, monkeypatch, request):
    names = {}
    if name == vopkit.Client.__module__:
        names["url"] = str(request.getfixturevalue("embedded_service").client.base_url)
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "here"))
    failed, attempted = doctest.testmod(importlib.import_module(name), extraglobs=names)
    assert attempted and not failed


@pytest.mark.parametrize("function", PUBLIC, ids=lambda function: function.__qualname__)
def test_each_public_function_has_arguments_and_an_example(function):
    assert ">>> " in function.__doc__ and function.__module__ in WITH_EXAMPLES
    assert "Args:" in function.__doc__ or list(inspect.signature(function).parameters) == ["self"]
