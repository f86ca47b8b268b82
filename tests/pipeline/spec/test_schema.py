import json
import random

import pytest

from tests.scenes import one_object
from vopkit import InputError
from vopkit.pipeline.spec.builder import build_spec
from vopkit.pipeline.spec.schema import parse_spec

SPEC = one_object({"frame": 3, "box": [1, 2, 30, 40], "include": [[5, 6]]}, max_error=2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_specification_survives_any_unicode_encoding(encoding):
    spec = parse_spec(json.dumps(SPEC).encode(encoding))
    assert spec == parse_spec(SPEC) == parse_spec(spec.model_dump_json())


def test_cut_or_garbled_json_is_an_input_error():
    text, chance = json.dumps(SPEC).encode(), random.Random(0)
    for length in range(len(text)):
        with pytest.raises(InputError):
            parse_spec(text[:length])
        with pytest.raises(InputError):
            parse_spec(chance.randbytes(length))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"trakker": "fast"}, "unknown key 'trakker'"),
        ({"outputs": ["gif"]}, "no output 'gif'"),
        ({"max_error": float("nan")}, "max_error"),
        ({"start": 5, "end": 5}, "greater than start"),
        ({"objects": SPEC["objects"] * 2}, "object 1 is given 2 times"),
        (one_object({"frame": 1}), "a prompt needs"),
        (one_object({"box": [1, 1, 0, 5]}), "width and a height"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(InputError, match=message):
        parse_spec(SPEC | change)


def test_options_outrank_the_specification():
    spec = build_spec((64, 64), spec=SPEC, outputs="alpha, shapes", max_error=None, end="9")
    assert (spec.outputs, spec.max_error, spec.end) == (["alpha", "shapes"], 2, 9)


def test_each_box_is_an_object():
    spec = build_spec((64, 64), box=["1,2,3,4", "5, 6, 7, 8"], frame=2)
    assert [(item.id, item.prompts[0].frame, item.prompts[0].box) for item in spec.objects] == [
        (1, 2, (1, 2, 3, 4)),
        (2, 2, (5, 6, 7, 8)),
    ]
