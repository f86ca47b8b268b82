import io

import cv2
import numpy as np
import pytest
from PIL import Image

from vopkit.errors import InputError, LimitError
from vopkit.media.masks.label_maps import PALETTE, encode_label_map
from vopkit.media.masks.reading import MaskFolder, decode_label_map, read_mask
from vopkit.media.sample import sample_frame

SIZE = (160, 120)
IDS = np.zeros(SIZE[::-1], np.uint8)
cv2.circle(IDS, (45, 50), 30, 1, -1)
cv2.rectangle(IDS, (70, 31), (141, 75), 2, -1)
cv2.circle(IDS, (110, 97), 14, 3, -1)
ONE = (IDS > 0).astype(np.uint8)
WHITE = ONE * 255
SOFT = cv2.GaussianBlur(WHITE, (0, 0), 2)
COLOURS = np.array([(0, 0, 0), (0, 60, 255), (250, 0, 0), (255, 255, 0)], np.uint8)
PHOTO = sample_frame(0)[130:250, 60:220]


def saved(image, kind="PNG", mode=None, **options):
    image = Image.fromarray(image) if isinstance(image, np.ndarray) else image
    buffer = io.BytesIO()
    (image.convert(mode) if mode else image).save(buffer, kind, **options)
    return buffer.getvalue()


def with_palette(indices, colours):
    image = Image.fromarray(indices)
    image.putpalette(np.asarray(colours, np.uint8).tobytes())
    return image


def turned_by_exif(kind):
    exif = Image.Exif()
    exif[0x0112] = 6
    return saved(np.rot90(WHITE).copy(), kind, exif=exif)


ONE_OBJECT = {
    **{
        f"{kind} {mode}": saved(WHITE, kind, mode) for kind in ("PNG", "TIFF", "BMP") for mode in ("1", "L", "P", "RGB")
    },
    **{f"JPEG {mode}": saved(WHITE, "JPEG", mode, quality=40) for mode in ("L", "RGB", "CMYK")},
    **{f"turned {kind}": turned_by_exif(kind) for kind in ("JPEG", "PNG", "TIFF", "WEBP")},
    "GIF": saved(WHITE, "GIF"),
    "soft GIF": saved(SOFT, "GIF"),
    "WebP": saved(WHITE, "WEBP"),
    "opaque RGBA": saved(WHITE, mode="RGBA"),
    "web palette": saved(Image.fromarray(WHITE).convert("RGB").convert("P")),
    "white first in the palette": saved(with_palette(1 - ONE, [(255, 255, 255), (0, 0, 0)])),
    "16 bits": saved(ONE.astype(np.uint16) * 65535),
    "16 bits holding 255": saved(WHITE.astype(np.uint16)),
    "soft 16 bits": saved(SOFT.astype(np.uint16) * 256),
    "float": saved(SOFT / np.float32(255), "TIFF"),
    "video range": saved(ONE * 219 + 16),
    "soft": saved(SOFT),
    "soft JPEG": saved(SOFT, "JPEG"),
    "JPEG saved as PNG": saved(Image.open(io.BytesIO(saved(WHITE, "JPEG", quality=90)))),
    "grainy": saved(np.clip(WHITE + np.random.default_rng(0).normal(0, 4, WHITE.shape), 0, 255).astype(np.uint8)),
    "soft red": saved(np.dstack([SOFT, 0 * SOFT, 0 * SOFT])),
    "red on white": saved(np.dstack([WHITE | 255, 255 - SOFT, 255 - SOFT])),
    "cut-out": saved(np.dstack([PHOTO, SOFT])),
    "cut-out with a palette": saved(Image.fromarray(np.dstack([PHOTO, WHITE])).quantize(64)),
    "black cut-out": saved(np.dstack([0 * WHITE, WHITE])),
    "faint overlay": saved(np.dstack([WHITE, 0 * ONE, 0 * ONE, ONE * 90])),
}
SAME_IDS = {
    "DAVIS": saved(with_palette(IDS, PALETTE)),
    "DAVIS as RGB": saved(PALETTE[IDS]),
    "own palette": saved(with_palette(IDS, COLOURS[[3, 2, 1, 0]])),
    "transparent index": saved(with_palette(IDS, COLOURS), transparency=0),
    "small greys": saved(IDS),
    "small greys as RGB": saved(IDS, mode="RGB"),
    "small greys as GIF": saved(IDS, "GIF"),
    "small greys as WebP": saved(IDS, "WEBP", lossless=True),
    "small greys in 16 bits": saved(IDS.astype(np.uint16)),
    "large labels": saved(IDS.astype(np.uint16) * 1000),
    "spread greys": saved(IDS * 85),
    "spread greys as JPEG": saved(IDS * 85, "JPEG", quality=85),
    "colours": saved(COLOURS[IDS]),
    "colours as JPEG": saved(COLOURS[IDS], "JPEG"),
    "colours as WebP": saved(COLOURS[IDS], "WEBP"),
    "soft colours": saved(cv2.GaussianBlur(COLOURS[IDS], (0, 0), 1)),
    "colours on transparency": saved(np.dstack([COLOURS[IDS], WHITE])),
}


@pytest.mark.parametrize("name", [*ONE_OBJECT, *SAME_IDS])
def test_every_way_of_saving_gives_the_same_mask(name):
    expected = ONE if name in ONE_OBJECT else IDS
    mask = read_mask((ONE_OBJECT | SAME_IDS)[name], SIZE)
    assert mask.dtype == np.uint8 and set(np.unique(mask)) == set(np.unique(expected))
    edges_are_blurred = any(word in name for word in ("soft", "JPEG", "WebP", "float", "cut-out", "on white"))
    assert np.count_nonzero(mask != expected) <= (100 if edges_are_blurred else 0)


@pytest.mark.parametrize("blur", [0.5, 6, 20, 40])
def test_a_feathered_edge_is_cut_at_half_height(blur):
    matte = cv2.GaussianBlur(cv2.circle(np.zeros((480, 640), np.uint8), (300, 240), 130, 255, -1), (0, 0), blur)
    mask = read_mask(saved(matte))
    assert mask.max() == 1 and mask[matte > 140].all() and not mask[matte < 115].any()


@pytest.mark.parametrize("quality", [30, 50, 75, 95])
def test_a_small_object_in_a_large_jpeg_is_kept(quality):
    ids = np.pad(IDS, ((0, 360), (0, 480)))
    mask = read_mask(saved(COLOURS[ids], "JPEG", quality=quality))
    assert mask.max() == 3 and (mask[ids == 3] == 3).mean() > 0.9


def test_specks_and_lines_survive():
    ids = IDS.copy()
    ids[ids == 3] = 0
    ids[100, 10:150] = 3
    assert np.array_equal(read_mask(saved(COLOURS[ids])), ids)
    speck = cv2.circle(np.zeros_like(ONE), (50, 50), 2, 255, -1)
    assert np.array_equal(read_mask(saved(speck, "JPEG")), speck // 255)


@pytest.mark.parametrize(("kind", "mode"), [("PNG", "L"), ("PNG", "P"), ("JPEG", "RGB"), ("GIF", "L")])
def test_black_is_empty_and_white_is_full(kind, mode):
    assert not read_mask(saved(0 * ONE, kind, mode)).any()
    assert (read_mask(saved(WHITE | 255, kind, mode)) == 1).all()


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (saved(WHITE[:100]), "the mask is 160x100 but the video is 160x120"),
        (saved(WHITE.T.copy()), "the mask is 120x160 but the video is 160x120"),
        (saved(PHOTO), "photograph"),
        (saved(PHOTO, "JPEG", "L"), "photograph"),
        (saved(PHOTO, "GIF"), "photograph"),
        (saved(IDS, "JPEG"), "save it as PNG"),
        (saved(SOFT)[:-200], "cut short"),
        (saved(WHITE, "EPS"), "not a PNG"),
        (b"", "not a PNG"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(data, cause):
    with pytest.raises(InputError, match=cause):
        read_mask(data, SIZE)


def test_size_is_checked_before_decoding():
    with pytest.raises(LimitError, match="5000x5000"):
        read_mask(saved(Image.new("1", (5000, 5000)))[:100])


@pytest.mark.filterwarnings("ignore")
def test_mangled_images_are_read_or_refused():
    random = np.random.default_rng(0)
    for intact in [*ONE_OBJECT.values(), *SAME_IDS.values(), encode_label_map(IDS)]:
        for _ in range(3):
            data = np.frombuffer(intact, np.uint8)[: random.integers(20, 3 * len(intact))].copy()
            data[random.integers(0, min(len(data), 400), 2)] = random.integers(0, 256, 2)
            try:
                assert read_mask(data.tobytes(), SIZE).shape == IDS.shape
            except InputError as refusal:
                assert "the mask" in str(refusal)


@pytest.mark.parametrize("shape", [(1, 1), (17, 33), (480, 854)])
def test_planes_round_trip_and_pillow_agrees(shape):
    plane = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    data = encode_label_map(plane)
    image = Image.open(io.BytesIO(data))
    assert image.mode == "P" and image.getpalette()[:12] == [0, 0, 0, 128, 0, 0, 0, 128, 0, 128, 128, 0]
    for copy in (np.asarray(image), decode_label_map(data), read_mask(data), decode_label_map(saved(image))):
        assert np.array_equal(copy, plane)


def test_a_cut_plane_is_refused():
    data = encode_label_map(IDS)
    for length in range(0, len(data) - 40, 7):
        with pytest.raises(InputError):
            decode_label_map(data[:length])


@pytest.mark.parametrize("kind", ["PNG", "JPEG"])
@pytest.mark.parametrize("background", [(0, 0, 0), (255, 255, 255), (68, 1, 84)])
def test_a_folder_has_natural_order_and_one_mapping(tmp_path, kind, background):
    planes = {"f1": 0 * IDS, "f2": IDS, "f10": IDS * (IDS == 3), "f11": 0 * IDS, "f100": IDS * (IDS != 1)}
    colours = np.array([background, *COLOURS[1:]], np.uint8)
    for name, plane in planes.items():
        (tmp_path / f"{name}.{kind}").write_bytes(saved(colours[plane], kind))
    for clutter in ("Thumbs.db", ".DS_Store", "._f1.png", "labels.txt"):
        (tmp_path / clutter).write_bytes(b"clutter")
    folder = MaskFolder(tmp_path)
    assert (len(folder), folder.width, folder.height) == (5, *SIZE)
    for _ in range(2):
        for found, expected in zip(folder, planes.values(), strict=True):
            assert np.count_nonzero(found != expected) <= (100 if kind == "JPEG" else 0)


def test_a_folder_names_what_is_wrong(tmp_path):
    with pytest.raises(InputError, match="no images"):
        MaskFolder(tmp_path)
    (tmp_path / "1.png").write_bytes(saved(WHITE))
    (tmp_path / "2.png").write_bytes(saved(WHITE[:50]))
    with pytest.raises(InputError, match=r"2.png is 160x50 but the mask 1.png is 160x120"):
        list(MaskFolder(tmp_path))
    with pytest.raises(InputError, match=r"1.png is 160x120 but the video is 64x48"):
        MaskFolder(tmp_path, (64, 48))
