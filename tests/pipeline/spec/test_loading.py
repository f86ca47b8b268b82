"""Whatever a specification's text holds, it is read as JSON is, or refused briefly and before it takes much memory."""

import gc
import json
import random
import tracemalloc

import pytest

from tests.scenes import one_object
from vopkit.errors import InputError
from vopkit.limits import MOST_CORNERS, MOST_POINTS
from vopkit.pipeline.spec.builder import build_spec
from vopkit.pipeline.spec.loading import load_json_object
from vopkit.pipeline.spec.schema import ExportSpec, MorePrompts, SegmentSpec, parse_as, parse_spec

PADDING = " " * 2**20  # a large text takes another way
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "utf-32-be"]
ODD_VALUES = [
    None,
    True,
    -1,
    2**70,
    1e308,
    float("nan"),
    "",
    "x" * 5000,
    "\ud800",
    "1:02",
    "1,2",
    [],
    [[]],
    {},
    [0] * 9,
]


def random_value(chance, depth=3):
    def text():
        return "".join(chance.choices('a"\\,:[]{}/u0\n\u00e9\u4e00\U0001f600', k=chance.randrange(8)))

    kind = chance.randrange(6 if depth else 4)
    if kind < 4:
        return [text(), chance.randint(-999, 999), chance.uniform(-1e9, 1e9), None][kind]
    items = [random_value(chance, depth - 1) for _ in range(chance.randrange(5))]
    return items if kind == 4 else {text(): item for item in items}


def mutated(value, chance):
    if not isinstance(value, list | dict) or not value or chance.random() < 0.15:
        return chance.choice(ODD_VALUES)
    copy = value.copy()
    place = chance.choice(list(copy) if isinstance(copy, dict) else range(len(copy)))
    copy[place] = mutated(copy[place], chance)
    return copy


@pytest.mark.parametrize("seed", range(30))
def test_any_json_is_read_as_the_standard_library_reads_it(seed):
    chance = random.Random(seed)
    data = {"values": [random_value(chance) for _ in range(20)]}
    text = json.dumps(data, ensure_ascii=seed % 3 == 0, indent=chance.choice([None, 2]))
    for whole in (text, text + PADDING):
        assert load_json_object(whole) == load_json_object(whole.encode(chance.choice(ENCODINGS))) == data


def test_garbled_json_is_refused_just_when_the_standard_library_refuses_it():
    chance, outcomes = random.Random(0), set()
    for _ in range(60):
        text = list('{"a": ["\u00e9\\\\", "\\"\U0001f600", 1.5], "\u4e00": {}}')
        text[chance.randrange(1, len(text))] = chance.choice('"\\\u00e9 ,')
        try:
            expected = json.loads("".join(text))
        except ValueError:
            with pytest.raises(InputError, match="not valid JSON"):
                load_json_object("".join(text) + PADDING)
            outcomes.add("refused")
        else:
            assert load_json_object("".join(text) + PADDING) == expected
            outcomes.add("read")
    assert outcomes == {"read", "refused"}


def test_a_mutated_specification_is_accepted_or_refused_briefly():
    prompt = {"frame": 1, "box": [1, 2, 3, 4], "polygon": [[0, 0], [9, 0], [9, 9]], "include": [[1, 1]], "mask": "AA=="}
    objects = [{"id": 1, "label": "a", "colour": "#000000", "prompts": [prompt]}]
    options = {"outputs": ["alpha"], "audio": [0], "max_error": 1, "shape_codec": "vertex"}
    readers = [
        (lambda text: build_spec((9, 9), spec=text), {"objects": objects, "start": 0, "frame_rate": 25} | options),
        (lambda text: parse_as(MorePrompts, text), {"objects": objects}),
        (lambda text: parse_as(ExportSpec, text), {"objects": [{"id": 1, "label": "a"}]} | options),
        (lambda text: parse_as(SegmentSpec, text), prompt | {"tracker": "fast"}),
    ]
    chance, refusals = random.Random(0), []
    for read, sound in readers * 150:
        try:
            assert read(json.dumps(mutated(sound, chance))).model_dump_json()
        except InputError as refusal:
            refusals.append(str(refusal))
    assert 300 < len(refusals) < 600
    assert max(map(len, refusals)) < 500
    assert gc.isenabled()


@pytest.mark.parametrize(
    ("member", "cause"),
    [
        (lambda: '"objects": [' + "0," * 2_000_000 + "0]", "500,000 corners and points"),
        (lambda: '"objects": [' + "[]," * 700_000 + "0]", "500,000 corners and points"),
        (lambda: '"objects": [' + "{}," * 110_000 + "0]", "100,000 other"),
        (lambda: '"objects": [' + "0," * 50_000 + "0]", r"objects\[0\]: input should be"),
        (lambda: '"grow": 1,' * 2000 + '"grow": 1', "2,002 keys"),
        (lambda: f'"{"k" * 2_000_000}": 0', "unknown key 'kkk"),
        (lambda: f'"{"k" * 4000}": 0', "unknown key 'kkk"),
        (lambda: f'"outputs": ["{"k" * 2_000_000}"]', "no output 'kkk"),
        (lambda: f'"audio": "{"10," * 700_000}"', "'audio' is past the limit of 4,096"),
        (lambda: f'"tracker": "{"k" * 2_000_000}\\ud83d\\ude00"', "not all ASCII"),
        (lambda: '"tracker": "' + "\\n" * 2_000_001 + '"', "backslashes"),
        (lambda: f'"grow": 0.{"1" * 2_000_000}', "200 digits"),
        (lambda: f'"start": {"1" * 4000}', "200 digits"),
        (lambda: '"objects": ' + "[" * 100_000, "nested too deeply"),
    ],
)
def test_a_costly_text_is_refused_briefly_and_in_little_memory(member, cause):
    text = f'{{"auto": true, {member()}}}'.encode()
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause) as refusal:
            parse_spec(text)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(str(refusal.value)) < 400
    assert peak < 4 * len(text) + 2_000_000


def test_corners_are_limited_in_all_and_alike_for_text_and_dictionaries():
    polygons = [{"polygon": [[1, 2]] * MOST_CORNERS}] * (MOST_POINTS // MOST_CORNERS)
    assert parse_spec(json.dumps(one_object(*polygons))).objects[0].point_count == MOST_POINTS
    too_many = one_object(*polygons, {"include": [[1, 2]]})
    for given in (too_many, json.dumps(too_many)):
        with pytest.raises(InputError, match="500,001 corners and points are past the limit"):
            parse_spec(given)


def test_a_raised_limit_on_prompts_makes_room_for_their_json(monkeypatch):
    text = json.dumps(
        one_object(*[{"frame": 0, "box": [1, 2, 3, 4], "mask": "", "include": [], "exclude": []}] * 15_000)
    )
    with pytest.raises(InputError, match="100,000 other"):
        parse_spec(text)
    monkeypatch.setenv("VOPKIT_MAX_PROMPTS", "15000")
    assert len(parse_spec(text).objects[0].prompts) == 15_000
