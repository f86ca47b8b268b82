import json
import random

import pytest

from tests.scenes import one_object
from vopkit import InputError
from vopkit.pipeline.spec.builder import build_spec
from vopkit.pipeline.spec.schema import ExportSpec, parse_as, parse_spec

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


def test_names_may_be_in_any_letter_case():
    spec = parse_spec(SPEC | {"outputs": ["WebM", "webm", "ALPHA"], "tracker": "Fast", "shape_codec": "CONTOUR"})
    assert (spec.outputs, spec.tracker, spec.shape_codec) == (["webm", "alpha"], "fast", "contour")


def test_a_repeated_key_at_any_depth_gives_a_warning_that_survives_storing():
    text = '{"grow": 1, "grow": 2, "objects": [{"id": 1, "prompts": [{"frame": 1, "frame": 2, "include": [[1, 1]]}]}]}'
    spec = parse_spec(build_spec((64, 64), spec=text).model_dump_json())
    assert (spec.grow, [warning.split("'")[1] for warning in spec.warnings]) == (2, ["frame", "grow"])
    assert "repeated_keys" not in parse_spec(SPEC).model_dump()


@pytest.mark.parametrize(
    ("before", "changes", "codec"),
    [
        ({}, {"max_error": 0}, "lossless"),
        ({"max_error": 0}, {"max_error": 1}, "vertex"),
        ({"shape_codec": "contour"}, {"max_error": 0}, "contour"),
        ({}, {"max_error": 0, "shape_codec": "vertex"}, "vertex"),
    ],
)
def test_an_export_chooses_the_shape_codec_as_a_new_job_would(before, changes, codec):
    assert parse_as(ExportSpec, changes).applied_to(parse_spec(SPEC | before)).shape_codec == codec
