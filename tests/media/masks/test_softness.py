"""Soft edges and fades are opacity, and ids stay ids."""

import cv2
import numpy as np
import pytest
from PIL import Image

from tests.media.masks.test_reading import COLOURS, IDS, ONE, PHOTO, SOFT, WHITE, saved, with_palette
from vopkit.media.masks.label_maps import PALETTE, encode_label_map
from vopkit.media.masks.reading import MaskFolder, read_mask

RANDOM = np.random.default_rng(0)
SHUFFLED = np.array([0, *RANDOM.permutation(255) + 1], np.uint8)
BLANK = 0 * ONE
DISC = cv2.circle(BLANK.copy(), (80, 60), 30, 255, -1)


def read(data):
    warnings = []
    return read_mask(data, warn=warnings.append), warnings


def folder_of(path, images, kind="PNG", **options):
    for number, image in enumerate(images):
        (path / f"{number}.{kind}").write_bytes(image if isinstance(image, bytes) else saved(image, kind, **options))
    return MaskFolder(path)


def ids_in(label_maps):
    return set(np.unique(list(label_maps)).tolist()) - {0}


def scaled(alpha, peak, dtype=np.uint8):
    return np.rint(alpha * (peak / 255)).astype(dtype)


def painted(alpha, colour):
    return np.dstack([scaled(alpha, level) for level in colour])


def dithered(rgb):
    """As a program does it that converts a painting to a palette, and then puts DAVIS's in its place."""
    return with_palette(np.array(Image.fromarray(rgb).convert("P")), PALETTE)


BRUSHES = {
    "grey": lambda alpha: alpha,
    "faint grey": lambda alpha: scaled(alpha, 20),
    "id 5": lambda alpha: scaled(alpha, 5),
    "16 bits": lambda alpha: scaled(alpha, 65535, np.uint16),
    "faint 16 bits": lambda alpha: scaled(alpha, 3000, np.uint16),
    "levels as DAVIS's indices": lambda alpha: with_palette(alpha, PALETTE),
    "few levels as DAVIS's indices": lambda alpha: with_palette(scaled(alpha, 7), PALETTE),
    "shuffled indices": lambda alpha: with_palette(SHUFFLED[alpha], PALETTE),
    "16 shuffled indices": lambda alpha: with_palette(SHUFFLED[alpha // 16], PALETTE),
    "dithered red": lambda alpha: dithered(painted(alpha, (240, 30, 20))),
    "dithered white": lambda alpha: dithered(painted(alpha, (255, 255, 255))),
    "dithered teal": lambda alpha: dithered(painted(alpha, (25, 128, 128))),
    "adaptive palette": lambda alpha: Image.fromarray(painted(alpha, (0, 128, 0))).quantize(32),
    "colour": lambda alpha: painted(alpha, (128, 0, 0)),
}


@pytest.mark.parametrize("blur", [0.6, 1.5, 4])
@pytest.mark.parametrize("brush", BRUSHES)
def test_a_soft_brush_paints_one_object(brush, blur):
    mask, _ = read(saved(BRUSHES[brush](cv2.GaussianBlur(DISC, (0, 0), blur))))
    assert len(ids_in([mask])) == 1
    assert np.count_nonzero((mask > 0) != (DISC > 0)) < 190 * max(blur, 1)  # the outline is 190 pixels long


def test_two_dithered_colours_are_two_objects_and_the_guess_is_reported():
    ids = IDS * (IDS != 2)
    mask, warnings = read(saved(dithered(cv2.GaussianBlur(COLOURS[ids], (0, 0), 1))))
    assert len(ids_in([mask])) == 2 and mask[50, 45] != mask[97, 110]
    assert len(warnings) == 1 and "soft or dithered edge" in warnings[0]


def test_ids_that_were_resized_smoothly_keep_their_objects():
    ids = np.array([0, 4, 9, 14], np.uint8)[IDS]
    mask, _ = read(saved(cv2.resize(ids, None, fx=2, fy=2)))
    assert ids_in([mask]) == {4, 9, 14} and (mask[::2, ::2] == ids).mean() > 0.97


def tiles(side, gap):
    cell = np.pad(np.ones((side, side), np.uint8), (0, gap))
    return np.pad(np.kron(np.arange(256, dtype=np.uint8).reshape(16, 16), cell), 4)


def thin_things():
    ids = IDS.copy()
    cv2.line(ids, (0, 5), (159, 115), 4)  # across the others
    ids[2, 20:90], ids[3, 20:90], ids[4, 20:90] = 5, 6, 7
    ids[110, 5], ids[110, 6], ids[50, 45], ids[30, 100:130] = 8, 9, 10, 11
    return ids


TRUE_IDS = {
    **{f"tiles of {side}, {gap} apart": tiles(side, gap) for side in (1, 2, 3, 8) for gap in (0, 2)},
    "thin things": thin_things(),
    "stripes": np.arange(24, dtype=np.uint8).repeat(5)[None].repeat(60, axis=0),
    "a target": sum(cv2.circle(BLANK.copy(), (80, 60), radius, 1, -1) for radius in (12, 24, 36, 48)),
    "an outline": cv2.circle(DISC // 255, (80, 60), 30, 2, 1),
    "a solid 255": np.array([0, 1, 255, 3], np.uint8)[IDS],
    "a thin 255": cv2.line(IDS.copy(), (0, 5), (159, 115), 255),
    "noise": RANDOM.integers(0, 6, (60, 80), np.uint8),
    "a patch of noise": np.pad(RANDOM.integers(1, 9, (30, 30), np.uint8), 40),
}


@pytest.mark.parametrize("palette", [False, True])
@pytest.mark.parametrize("name", TRUE_IDS)
def test_true_ids_are_kept(name, palette, tmp_path):
    ids = TRUE_IDS[name]
    data = saved(with_palette(ids, PALETTE) if palette else ids)
    folder = folder_of(tmp_path, [data] * 3)
    assert all(np.array_equal(labels, ids) for labels in (read(data)[0], *folder))
    assert not folder.is_soft and not folder.warnings


def test_our_own_label_maps_are_ids_whatever_they_look_like(tmp_path):
    folder = folder_of(tmp_path, [encode_label_map(SOFT)] * 2)
    assert not folder.is_soft and all(np.array_equal(labels, SOFT) for labels in folder)


@pytest.mark.parametrize("width", [1, 2, 5])
@pytest.mark.parametrize("palette", [False, True])
def test_the_unlabelled_rim_is_left_out_and_named(palette, width):
    rimmed = np.where(IDS, IDS, cv2.dilate(WHITE, np.ones((2 * width + 1,) * 2)))
    mask, warnings = read(saved(with_palette(rimmed, PALETTE) if palette else rimmed))
    assert np.array_equal(mask, IDS)
    assert len(warnings) == 1 and "255" in warnings[0] and "not labelled" in warnings[0]


FORMS = {
    "grey": lambda alpha: alpha,
    "RGB": lambda alpha: np.dstack([alpha] * 3),
    "16 bits": lambda alpha: alpha * np.uint16(257),
    "cut-out": lambda alpha: np.dstack([PHOTO, alpha]),
    "premultiplied red": lambda alpha: np.dstack([alpha, BLANK, BLANK, alpha]),
    "red": lambda alpha: np.dstack([alpha, BLANK, BLANK]),
}
FADES = [(0, 20, 80, 160, 255), (255, 160, 80, 20, 0), (1, 2, 3, 5, 9, 17, 31, 255), (0, 128, 255, 255), (255,) * 3]


@pytest.mark.parametrize("peaks", FADES, ids=str)
@pytest.mark.parametrize("edge", ["soft", "hard"])
@pytest.mark.parametrize("form", FORMS)
def test_a_fade_is_one_object_and_keeps_its_levels(form, edge, peaks, tmp_path):
    alphas = [scaled(np.roll(SOFT if edge == "soft" else WHITE, n, axis=1), peak) for n, peak in enumerate(peaks)]
    folder = folder_of(tmp_path, map(FORMS[form], alphas))
    assert all(np.array_equal(labels, alpha > 127) for labels, alpha in zip(folder, alphas, strict=True))
    assert folder.is_soft == (edge == "soft" or min(peaks) < 255)
    if folder.is_soft:
        for mattes, alpha in zip(folder.mattes(), alphas, strict=True):
            assert list(mattes) == [1] * int(alpha.any()) and np.array_equal(mattes.get(1, BLANK), alpha)


@pytest.mark.parametrize("shape", [SOFT, WHITE, cv2.GaussianBlur(DISC, (0, 0), 12)], ids=["soft", "hard", "wide"])
def test_a_fade_that_stays_dark_is_one_object(shape, tmp_path):
    folder = folder_of(tmp_path, [scaled(shape, peak) for peak in (0, 6, 12, 18, 24, 30)])
    assert folder.is_soft and ids_in(folder) == {1}


@pytest.mark.parametrize("quality", [20, 50, 75, 95])
@pytest.mark.parametrize(("image", "is_soft", "objects"), [(WHITE, False, 1), (SOFT, True, 1), (IDS * 85, False, 3)])
def test_compression_does_not_make_a_mask_soft(image, is_soft, objects, quality, tmp_path):
    folder = folder_of(tmp_path, [np.roll(image, n, axis=1) for n in range(4)], "JPEG", quality=quality)
    assert folder.is_soft == is_soft and len(ids_in(folder)) == objects


def test_objects_that_take_turns_are_no_fade(tmp_path):
    assert ids_in(folder_of(tmp_path, [IDS * (i == IDS) * 85 for i in (1, 3, 2, 3, 1)])) == {1, 2, 3}
    assert ids_in(folder_of(tmp_path, [ONE * i for i in (1, 1, 2, 2, 3)])) == {1, 2, 3}


@pytest.mark.parametrize("blur", [0.6, 2])
def test_several_greys_with_soft_edges_are_several_objects(blur, tmp_path):
    assert ids_in(folder_of(tmp_path, [cv2.GaussianBlur(IDS * 85, (0, 0), blur)] * 3)) == {1, 2, 3}


def test_a_veil_and_a_slight_feather_are_mattes(tmp_path):
    veiled = cv2.GaussianBlur(np.array([0, 255, 120, 0], np.uint8)[IDS], (0, 0), 2)
    for matte in (veiled, cv2.GaussianBlur(WHITE, (3, 3), 0.5), WHITE | cv2.dilate(ONE, None) * 128):
        assert np.array_equal(next(folder_of(tmp_path, [matte] * 2).mattes())[1], matte)


def test_flat_colours_on_soft_transparency_have_a_matte_each(tmp_path):
    colours = COLOURS[cv2.dilate(IDS, np.ones((15, 15)))]
    mattes = next(folder_of(tmp_path, [np.dstack([colours, SOFT])] * 2).mattes())
    assert list(mattes) == [1, 2, 3] and np.array_equal(sum(mattes.values()), SOFT)


def test_one_soft_image_among_hard_ones_is_made_hard_with_a_warning(tmp_path):
    folder = folder_of(tmp_path, [WHITE] * 4 + [SOFT, scaled(SOFT, 20)] + [WHITE] * 6)
    assert ids_in(folder) == {1}
    assert folder.is_soft or "made hard" in folder.warnings[0]
