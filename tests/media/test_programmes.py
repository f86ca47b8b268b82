import io

import numpy as np
import pytest

from tests.broadcasts import Tone, export, heard, record
from vopkit.errors import InputError
from vopkit.media.programmes import Programme, dvb_text, read_programmes
from vopkit.media.video.probe import probe

NULL = b"\x47\x1f\xff\x10" + bytes(184)


def section(table, number, body):
    data = bytes([table]) + (0xB000 | len(body) + 9).to_bytes(2) + number.to_bytes(2) + b"\xc1\0\0" + body
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte << 24
        for _ in range(8):
            crc = crc << 1 ^ (0x104C11DB7 if crc >> 31 else 0)
    return data + crc.to_bytes(4)


def packets(pid, *sections):
    data = b"\0" + b"".join(sections)
    return b"".join(
        b"\x47"
        + (pid | 0x4000 * (at == 0)).to_bytes(2)
        + bytes([0x10 | at // 184])
        + data[at : at + 184].ljust(184, b"\xff")
        for at in range(0, len(data), 184)
    )


def tables(programmes):
    """The PAT, PMTs and SDT for {number: (name, {pid: stream type})}."""
    pat = b"".join(number.to_bytes(2) + (0xE020 + number).to_bytes(2) for number in programmes)
    data, services = packets(0, section(0, 1, pat)), b""
    for number, (name, streams) in programmes.items():
        entries = b"".join(bytes([kind]) + (0xE000 | pid).to_bytes(2) + b"\xf0\0" for pid, kind in streams.items())
        data += packets(0x20 + number, section(2, number, b"\xff\xff\xf0\0" + entries))
        descriptor = bytes([0x48, 5 + len(name), 1, 2, *b"TV", len(name), *name])
        services += number.to_bytes(2) + b"\xfc" + len(descriptor).to_bytes(2) + descriptor
    return data + packets(0x11, section(0x42, 1, b"\0\1\xff" + services))


MANY = {n: (b"Channel number %d" % n, {0x100 + n: 2, 0x200 + n: 3}) for n in range(1, 20)}


@pytest.mark.parametrize("padding", [0, 4, 16])
def test_tables_that_span_packets_are_read(padding):
    data = tables(MANY) + 3 * NULL
    padded = b"junk" + b"".join(data[at : at + 188] + bytes(padding) for at in range(0, len(data), 188))
    expected = [Programme(number, name.decode(), list(pids)) for number, (name, pids) in MANY.items()]
    assert read_programmes(io.BytesIO(padded)) == expected


def test_damage_loses_programmes_but_invents_none():
    data, random = tables(MANY) + 3 * NULL, np.random.default_rng(0)
    for _ in range(200):
        damaged = np.frombuffer(data, np.uint8)[: random.integers(1, len(data))].copy()
        damaged[random.integers(0, len(damaged), 8)] = random.integers(0, 256, 8)
        for number, name, pids in read_programmes(io.BytesIO(damaged)):
            assert pids == list(MANY[number][1]) and name in (None, MANY[number][0].decode())
    assert read_programmes(io.BytesIO(b"\x47" * 5000)) == read_programmes(io.BytesIO(random.bytes(5000))) == []


def test_intact_tables_of_junk_raise_nothing():
    random = np.random.default_rng(0)
    for length in range(100):
        service = b"\0\1\xff\0\1\xfc\0\x40\x48" + random.bytes(length)
        data = tables({1: (b"", {})})[:188] + packets(0x21, section(2, 1, random.bytes(length)))
        found = read_programmes(io.BytesIO(data + packets(0x11, section(0x42, 1, service)) + 3 * NULL))
        assert [programme.number for programme in found] == [1]


@pytest.mark.parametrize(
    ("data", "text"),
    [
        (b"\x86T\xc2el\xc2e\x87 5", "Télé 5"),
        (b"\x15" + "Ö1".encode(), "Ö1"),
        (b"\x01" + "Мир".encode("iso8859-5"), "Мир"),
        (b"\x10\0\2" + "ČT".encode("iso8859-2"), "ČT"),
        (b"\x1f<b>\n", "<b>"),
    ],
)
def test_names_are_decoded(data, text):
    assert dvb_text(data) == text


@pytest.fixture(scope="module")
def multiplex(tmp_path_factory):
    """Three programmes. The first lists its second track first, and the last has no sound."""
    path, parts = tmp_path_factory.mktemp("multiplex") / "a.ts", []
    for number, tones in enumerate([[Tone(300), Tone(400)], [Tone(500)], []]):
        rows = np.frombuffer(record(path, tones=tones).read_bytes(), np.uint8).reshape(-1, 188)
        rows = rows[rows[:, 1] & 0x1F == 1].copy()  # the streams, without FFmpeg's tables
        rows[:, 2] += 16 * number
        parts.append(rows.tobytes())
    listed = {
        1: (b"One", {0x100: 2, 0x102: 3, 0x101: 3}),
        2: (b"Two", {0x110: 2, 0x111: 3}),
        3: (b"Mute", {0x120: 2}),
    }
    path.write_bytes(tables(listed) + b"".join(parts))
    return path


def test_the_probe_names_the_programmes(multiplex):
    info = probe(multiplex)
    ids = [[info.audio_streams[number].id for number in programme.audio_streams] for programme in info.programmes]
    assert [(one.number, one.name, one.streams) for one in info.programmes] == [
        (1, "One", [0]),
        (2, "Two", [1]),
        (3, "Mute", [2]),
    ]
    assert ids == [[0x102, 0x101], [0x111], []]


@pytest.mark.parametrize(("stream", "pitches"), [(0, [400, 300]), (1, [500]), (2, [])])
def test_exports_have_the_sound_of_their_own_programme(multiplex, tmp_path, stream, pitches):
    out = export(multiplex, tmp_path, range(20), "prores,preview", stream=stream).path
    assert heard(out / "objects/1.mov") == [(None, [pitch] * 2) for pitch in pitches]
    assert heard(out / "preview.mp4") == [(None, [pitch] * 2) for pitch in pitches[:1]]


def test_the_sound_of_another_programme_is_refused(multiplex, tmp_path):
    with pytest.raises(InputError, match="audio stream 2 belongs to another programme: choose from 0, 1"):
        export(multiplex, tmp_path, range(20), stream=0, audio=[2])


def test_a_broadcast_multiplex(footage):
    info = probe(footage / "real-files/dvb_multiplex_8_programs.ts")
    first = info.programmes[0]
    assert (len(info.programmes), first.number, first.name) == (8, 3401, "Rai 1")
    assert [info.audio_streams[number].language for number in first.audio_streams] == ["ita", "oth", "eng"]
