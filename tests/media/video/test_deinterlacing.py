import cv2
import numpy as np
import pytest

import vopkit
from benchmarks.interlace import weave
from benchmarks.scores import overlap
from tests.scenes import Scene, Sprite
from vopkit.media.colour import full_chroma, to_rgb
from vopkit.media.frame import VECTOR, Frame
from vopkit.media.sample import write_mpeg
from vopkit.media.video.conversion import upright_planes
from vopkit.media.video.deinterlacing import deinterlace
from vopkit.media.video.video import Video
from vopkit.tracking.picture import YuvPicture

RED, TEAL = (230, 40, 30), (30, 120, 150)
ORDERS = pytest.mark.parametrize("top_first", [True, False], ids=["top", "bottom"])


def discs(count, size=(192, 128), step=10):
    """The masks and the pictures of a red disc that moves right."""
    y, x = np.indices(size[::-1])
    masks = [np.hypot(x - 40 - step * n, y - size[1] / 2) < 30 for n in range(count)]
    return masks, [np.where(mask[..., None], RED, TEAL).astype(np.uint8) for mask in masks]


def write_woven(path, pictures, top_first=True, **encoding):
    write_mpeg(path, weave(pictures, top_first), interlaced=True, top_first=top_first, **encoding)
    return path


def join(path, *parts):
    path.write_bytes(b"".join(part.read_bytes() for part in parts))
    return Video.open(path)


def progressive(video):
    return video.for_job(range(len(video.index)), deinterlace=True)


def pixels(frame):
    return frame.index, frame.luma.tobytes(), frame.cb.tobytes(), frame.cr.tobytes()


def one_field_only(mask):
    return mask & ~np.roll(mask, 1, axis=0) & ~np.roll(mask, -1, axis=0)


@ORDERS
@pytest.mark.parametrize("pixel_format", ["yuv420p", "yuv422p"])
def test_a_cut_out_keeps_its_colour_where_only_one_field_has_the_object(tmp_path, top_first, pixel_format):
    masks, pictures = discs(8)
    write_woven(tmp_path / "a.mpg", pictures, top_first, options={"pixel_format": pixel_format})
    (tmp_path / "alpha").mkdir()
    combed = list(weave(masks, top_first))
    for n, mask in enumerate(combed):
        cv2.imwrite(str(tmp_path / "alpha" / f"{n:06d}.png"), mask * np.uint8(255))
    package = vopkit.transcode(tmp_path / "a.mpg", tmp_path / "out", alpha=tmp_path / "alpha", outputs="png")
    cut_out = cv2.imread(str(next(package.path.glob("objects/*/000002.png"))))[..., ::-1]
    assert cut_out[one_field_only(combed[2])].mean(axis=0) == pytest.approx(RED, abs=20)


@pytest.mark.parametrize("pixel_format", ["yuv444p", "yuv411p", "yuv422p10le", "bgr0"])
def test_the_fields_of_other_pixel_formats_stay_apart(tmp_path, pixel_format):
    fields = [np.full((50, 64, 3), colour, np.uint8) for colour in (RED, TEAL)]
    write_woven(tmp_path / "a.mkv", fields, codec="ffv1", options={"pixel_format": pixel_format, "flags": "+ildct"})
    video = Video.open(tmp_path / "a.mkv")
    assert np.abs(to_rgb(video.frame(0), video.info) - next(weave(fields, True)).astype(int)).max() <= 4


@pytest.mark.parametrize("rotation", [0, 90, 180, 270])
@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize(("coded", "height"), [(48, 48), (50, 50), (49, 49), (51, 51), (32, 50), (200, 48)])
@pytest.mark.parametrize("subsampling", [1, 2])
def test_chroma_stays_with_its_field_when_turned_or_rescaled(info, rotation, mirrored, coded, height, subsampling):
    size = (height, 31) if rotation % 180 else (31, height)
    turned = info.model_copy(update={"width": size[0], "height": size[1], "rotation": rotation, "mirrored": mirrored})
    luma, chroma = (np.full(shape, 200, np.uint8) for shape in ((coded, 31), (-(-coded // subsampling), 16)))
    luma[1::2] = chroma[1::2] = 60
    planes = upright_planes([luma, chroma, chroma], turned, interlaced=True)
    frame = Frame(0, "I", *planes, np.empty(0, VECTOR), interlaced=True, sideways=bool(rotation % 180))
    assert frame.luma.shape == size[::-1] and set(np.unique(frame.luma)) == {60, 200}
    assert all(np.array_equal(plane, frame.luma) for plane in full_chroma(frame))
    assert (YuvPicture(frame).luma == 130).all()


@pytest.fixture(scope="module")
def info(tmp_path_factory, pan):
    path = tmp_path_factory.mktemp("info") / "a.mpg"
    write_mpeg(path, pan(2))
    return Video.open(path).info


def test_chroma_lines_lie_where_mpeg2_puts_them(info):
    ramp = np.repeat(np.arange(0, 256, 4, dtype=np.uint8)[:, None], 96, axis=1)
    planes = upright_planes([ramp, ramp, ramp], info, interlaced=True)
    assert planes[1][4:-4, 0] == pytest.approx(4 * (2 * np.arange(4, 28) + 0.5), abs=1)
    frame = Frame(0, "I", *planes, np.empty(0, VECTOR), interlaced=True)
    assert np.abs(full_chroma(frame)[0].astype(int) - ramp)[8:-8].max() <= 1


@ORDERS
@pytest.mark.parametrize("pixel_format", ["yuv420p", "yuv422p"])
def test_a_deinterlaced_frame_shows_its_first_field_better_than_doubling(tmp_path, pan, top_first, pixel_format):
    pictures = pan(12, (128, 96), (3, 2), grain=12)
    video = Video.open(write_woven(tmp_path / "a.mpg", pictures, top_first, options={"pixel_format": pixel_format}))
    for plain, frame, true in zip(video.frames(), progressive(video).frames(), pictures[::2], strict=True):
        assert plain.interlaced and not frame.interlaced
        assert np.array_equal(frame.luma[1 - top_first :: 2], plain.luma[1 - top_first :: 2])
        doubled = to_rgb(plain, video.info)[1 - top_first :: 2].repeat(2, axis=0)
        assert cv2.PSNR(to_rgb(frame, video.info), true) > cv2.PSNR(doubled, true) + 1.2


@ORDERS
def test_still_detail_that_one_field_alone_holds_is_kept(top_first):
    planes = list(np.random.default_rng(0).integers(0, 256, (3, 48, 64), np.uint8))
    for neighbours in ((planes, planes), (None, planes), (planes, None)):
        assert np.abs(np.array(deinterlace(planes, top_first, *neighbours), int) - planes).max() <= 1


def test_a_pan_gets_detail_that_its_first_field_lacks(pan):
    pictures = [np.ascontiguousarray(picture[..., 0]) for picture in pan(4, (192, 128), (4, 0), grain=8)]
    for picture in pictures:
        picture[41::10] //= 2  # lines that only the second field shows
        picture[:] = cv2.blur(picture, (1, 2))
    before, current = weave(pictures, True)
    interpolated = current.copy()
    interpolated[1:-1:2] = cv2.addWeighted(current[:-2:2], 0.5, current[2::2], 0.5, 0)
    found = deinterlace([current], True, [before], None)[0]
    assert cv2.PSNR(found[:-1], pictures[2][:-1]) > cv2.PSNR(interpolated[:-1], pictures[2][:-1]) + 1


def test_planes_of_any_size_keep_their_first_field():
    random = np.random.default_rng(1)
    for height, width in [(1, 1), (2, 2), (3, 5), (4, 1), (16, 4000), (2001, 16), *random.integers(3, 200, (12, 2))]:
        shapes = [(height, width)] + 2 * [((height + 1) // 2, (width + 1) // 2)]
        planes, before = ([random.integers(0, 256, shape, np.uint8) for shape in shapes] for _ in range(2))
        for first in (0, 1):
            for found, plane in zip(deinterlace(planes, not first, before, None), planes, strict=True):
                assert found.shape == plane.shape and np.array_equal(found[first::2], plane[first::2])


def test_a_frame_is_the_same_however_it_is_reached(tmp_path, pan):
    video = progressive(Video.open(write_woven(tmp_path / "a.ts", pan(120, step=(1, 0)), gop=6)))
    whole = [pixels(frame) for frame in video.frames()]
    assert [number for number, *_ in whole] == list(range(60))
    assert [pixels(frame) for frame in video.frames_backward()] == whole[::-1]
    assert [pixels(video.frame(n)) for n in (0, 1, 6, 7, 58, 59)] == [whole[n] for n in (0, 1, 6, 7, 58, 59)]
    assert [pixels(frame) for frame in video.for_job(range(7, 12), deinterlace=True).frames(7, 12)] == whole[7:12]
    assert list(video.frames(60)) == list(video.frames(5, 5)) == []


def test_each_frame_of_a_mixed_stream_is_treated_by_its_own_flags(tmp_path):
    masks, pictures = discs(12)
    write_mpeg(tmp_path / "plain.m2v", pictures[::2])
    top, bottom = (write_woven(tmp_path / f"{first}.m2v", pictures, first) for first in (True, False))
    video = join(tmp_path / "all.m2v", top, tmp_path / "plain.m2v", bottom)
    frames = list(zip(video.frames(), progressive(video).frames(), strict=True))
    assert [plain.interlaced for plain, _ in frames] == [True] * 6 + [False] * 6 + [True] * 6
    for plain, frame in frames:
        assert plain.interlaced or pixels(frame) == pixels(plain)
        assert overlap(to_rgb(frame, video.info)[..., 0] > 130, masks[frame.index % 6 * 2]) > 0.95


def test_a_change_of_size_keeps_the_fields_apart(tmp_path):
    parts = [
        write_woven(tmp_path / f"{size}.m2v", [np.full((size, size, 3), c, np.uint8) for c in (RED, TEAL) * 4])
        for size in (96, 64)
    ]
    video = join(tmp_path / "all.m2v", *parts)
    for plain, frame in zip(video.frames(), progressive(video).frames(), strict=True):
        woven = to_rgb(plain, video.info).astype(int)
        assert frame.luma.shape == (96, 96)
        assert np.abs(woven[::2] - RED).max() <= 6 and np.abs(woven[1::2] - TEAL).max() <= 6


def test_no_detail_comes_from_across_a_cut(tmp_path, pan):
    shots = [write_woven(tmp_path / f"{seed}.m2v", pan(20, seed=seed, grain=12)) for seed in range(3)]
    first_frames = []
    for earlier in shots[:2]:
        video = join(tmp_path / "all.m2v", earlier, shots[2])
        assert video.index.cuts == [10]
        first_frames.append(pixels(progressive(video).frame(10)))
    assert first_frames[0] == first_frames[1]


def test_a_cut_between_two_fields_leaves_no_ghost(pan):
    old, new = ([np.ascontiguousarray(p[..., 0]) for p in pan(4, seed=seed, grain=8)] for seed in (0, 1))
    before, current = weave([*old[:3], new[3]], True)
    assert cv2.PSNR(deinterlace([current], True, [before], None)[0], old[2]) > 36


@ORDERS
@pytest.mark.parametrize("tracker", ["fast", "paper"])
def test_masks_fit_the_instant_of_the_first_field(tmp_path, top_first, tracker):
    scene = Scene([Sprite(1, lambda n: (60 + 5 * n, 96))], frames=20)
    masks = [scene.plane(n) > 0 for n in range(20)]
    write_woven(tmp_path / "a.mpg", list(scene.pictures()), top_first)
    cv2.imwrite(str(tmp_path / "mask.png"), masks[0] * np.uint8(255))
    options = {"mask": tmp_path / "mask.png", "tracker": tracker, "outputs": "alpha", "deinterlace": True}
    package = vopkit.transcode(tmp_path / "a.mpg", tmp_path / "out", **options)
    for n in package.frames:
        found = package.alpha(n) > 0
        assert overlap(found, masks[2 * n]) > overlap(found, masks[2 * n + 1])
