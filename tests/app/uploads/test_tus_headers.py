import base64
import random
import string
from contextlib import suppress

import pytest
from fastapi import HTTPException

from vopkit.app.uploads.tus import parse_metadata


def _samples():
    chance = random.Random(0)
    for _ in range(100):
        keys = ("".join(chance.choices(string.ascii_letters + "_-.", k=chance.randint(1, 9))) for _ in range(4))
        values = {key: chance.randbytes(chance.randrange(20)) for key in keys}
        yield values, ",".join(f"{key} {base64.b64encode(value).decode()}".strip() for key, value in values.items())


def test_metadata_makes_the_round_trip():
    for values, header in _samples():
        assert parse_metadata(header) == values


def test_metadata_cut_short_is_refused_or_a_part_of_the_truth():
    for values, header in _samples():
        for end in range(len(header)):
            with suppress(HTTPException):
                assert all(
                    values[key].startswith(value) for key, value in parse_metadata(header[:end]).items() if value
                )


def test_junk_is_refused_unless_it_is_safe_to_send_back():
    chance, accepted = random.Random(1), []
    for _ in range(3000):
        header = "".join(chance.choices("aQ=, \t\r\n\0é", k=chance.randint(1, 7)))
        with suppress(HTTPException):
            parse_metadata(header)
            accepted.append(header)
    assert accepted
    assert not set("".join(accepted)) & set("\r\n\0é")


@pytest.mark.parametrize("header", ["a YQ==,a YQ==", "a YQ==,", "a " + "YWFh" * 2000])
def test_repeated_empty_and_huge_metadata_is_refused(header):
    with pytest.raises(HTTPException, match="Upload-Metadata"):
        parse_metadata(header)
