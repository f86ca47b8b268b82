import cv2
import numpy as np
import pytest

from tests.scenes import texture
from vopkit.matting.band import REACH
from vopkit.matting.mattes import Masked, make_mattes
from vopkit.matting.network import WEIGHTS
from vopkit.media.colour import full_chroma
from vopkit.media.sample import write_mpeg
from vopkit.media.video.video import Video

SIZE = (200, 150)
RED, SKY, GREEN = (150, 50, 40), (90, 170, 240), (60, 160, 60)


def disc(x, y=75, radius=40, softness=1.0):
    distance = np.hypot(*(np.indices(SIZE[::-1]) - np.reshape((y, x), (2, 1, 1))))
    return np.clip((radius - distance) / softness + 0.5, 0, 1)


def film(path, frames, **encoding):
    """Each frame is a list of alphas with their colours, over a sky."""
    pictures = []
    for layers in frames:
        picture = texture(0, SIZE, SKY, 8).astype(float)
        for seed, (alpha, colour) in enumerate(layers, 1):
            picture += alpha[..., None] * (texture(seed, SIZE, colour, 6) - picture)
        pictures.append(picture.round().astype(np.uint8))
    write_mpeg(path / "video.mpg", pictures, **encoding)
    return list(Video.open(path / "video.mpg").frames())


def matted(frames, label_maps, given=None):
    shot = [Masked(frame, np.uint8(labels), given or {}) for frame, labels in zip(frames, label_maps, strict=True)]
    return list(make_mattes(shot))


def whole(matte):
    alpha = np.zeros(SIZE[::-1])
    alpha[matte.window.slices] = matte.alpha / 255
    return alpha


def error(alpha, truth):
    return np.square(alpha - truth).sum()


def test_the_weights_are_small():
    assert WEIGHTS.stat().st_size < 500_000


def test_a_hard_edge_stays_crisp_and_is_anti_aliased(tmp_path):
    truths = [disc(80 + 2.3 * n) for n in range(5)]
    result = matted(film(tmp_path, [[(truth, RED)] for truth in truths]), [truth > 0.5 for truth in truths])
    for truth, mattes in zip(truths, result, strict=True):
        alpha, feathered = whole(mattes[1]), cv2.GaussianBlur(np.float32(truth > 0.5), (3, 3), 0.5)
        assert error(alpha, truth) < error(feathered, truth)
        assert alpha[disc(80, radius=25) > 0].min() == 1 and not alpha[disc(85, radius=50 + REACH) == 0].any()


def test_a_blurred_edge_gets_its_softness_back(tmp_path):
    truth = disc(100, softness=12)
    [mattes] = matted(film(tmp_path, [[(truth, RED)]]), [truth > 0.5])
    assert error(whole(mattes[1]), truth) < 0.15 * error(truth > 0.5, truth)


def test_strands_that_the_mask_lacks_are_found(tmp_path):
    body, strands = disc(100), np.zeros(SIZE[::-1], np.uint8)
    for angle in np.linspace(0, 6.2, 31):
        tip = np.rint((100 + 48 * np.cos(angle), 75 + 48 * np.sin(angle))).astype(int)
        cv2.line(strands, (100, 75), tip.tolist(), 255, 1, cv2.LINE_AA)
    truth = np.maximum(body, strands / 255)
    [mattes] = matted(film(tmp_path, [[(truth, RED)]]), [body > 0.5])
    assert error(whole(mattes[1]), truth) < 0.5 * error(body > 0.5, truth)


@pytest.mark.parametrize("softness", [1, 8])
def test_no_rim_of_the_old_background_remains(tmp_path, softness):
    truth = disc(100, softness=softness)
    frames = film(tmp_path, [[(truth, RED)]])
    [mattes] = matted(frames, [disc(100, radius=41) > 0.5])  # a tracker's mask takes in some of the background
    window, alpha, colours = mattes[1]
    source = np.array([frames[0].luma, *full_chroma(frames[0])])[:, *window.slices]
    rim, core = (alpha > 25) & (disc(100, radius=38)[window.slices] == 0), disc(100, radius=25)[window.slices] > 0
    own = source[:, core].mean(axis=1)
    assert np.abs(source[:, rim].mean(axis=1) - own).max() > 20
    assert np.abs(colours[:, rim].mean(axis=1) - own).max() < 10
    assert np.array_equal(colours[:, core], source[:, core])


@pytest.mark.parametrize("speed", [0, 3])
def test_the_edge_is_steady_though_the_masks_boil(tmp_path, speed):
    truths, random = [disc(70 + speed * n, softness=4) for n in range(10)], np.random.default_rng(0)
    jitter = [cv2.resize(random.normal(size=(10, 13)), SIZE, interpolation=cv2.INTER_CUBIC) for _ in truths]
    masks = [disc(70 + speed * n, radius=40 + stray) > 0.5 for n, stray in enumerate(jitter)]
    frames = film(tmp_path, [[(truth, RED)] for truth in truths])

    def change(alphas):
        return np.square(np.diff(np.subtract(alphas, truths), axis=0)).sum()

    together = change([whole(mattes[1]) for mattes in matted(frames, masks)])
    apart = change([whole(matted([frame], [mask])[0][1]) for frame, mask in zip(frames, masks, strict=True)])
    assert together < 0.7 * apart and together < 0.05 * change(masks)


def test_specks_and_pinholes_go_unless_they_last(tmp_path):
    solid = disc(100) > 0.5
    flawed = solid.copy()
    flawed[20:24, 150:154], flawed[70:75, 100:105] = True, False
    brief = whole(matted(film(tmp_path, [[(disc(100), RED)]] * 3), [solid, flawed, solid])[1][1])
    assert brief[18:26, 148:156].max() == 0 and brief[68:77, 98:107].min() == 1
    lasting = whole(matted(film(tmp_path, [[(flawed * 1.0, RED)]] * 3), [flawed] * 3)[1][1])
    assert lasting[21, 151] > 0.8 and lasting[72, 102] < 0.2


def test_the_alphas_of_objects_that_touch_sum_to_one_at_most(tmp_path):
    back, front = disc(70, softness=5), disc(125, softness=5)
    [mattes] = matted(film(tmp_path, [[(back, RED), (front, GREEN)]]), [np.where(front > 0.5, 2, back > 0.5)])
    total = whole(mattes[1]) + whole(mattes[2])
    assert total.max() <= 1 + 1e-9 and total[70:80, 60:130].min() > 0.85


def test_a_given_matte_is_kept_though_it_is_faint(tmp_path):
    given = np.uint8(100 * disc(100, softness=20))
    [mattes] = matted(film(tmp_path, [[(given / 255, RED)]]), [np.zeros_like(given)], {3: given})
    assert np.array_equal(np.rint(255 * whole(mattes[3])), given)


@pytest.mark.parametrize("seed", range(8))
def test_any_masks_give_mattes_inside_the_frame(tmp_path, seed):
    """Objects of one pixel, at the edge, filling the frame, jumping about and vanishing."""
    random, frames = np.random.default_rng(seed), film(tmp_path, [[(disc(100), RED)]] * 5, interlaced=seed % 2)
    label_maps = np.zeros((5, *SIZE[::-1]), np.uint8)
    for labels in label_maps:
        for object_id in random.integers(1, 4, random.integers(6)):
            (top, left), (height, width) = random.choice([0, 60, 149], 2), random.choice([1, 9, 300], 2)
            labels[top : top + height, left : left + width] = object_id
    for labels, mattes in zip(label_maps, matted(frames, label_maps), strict=True):
        assert set(mattes) == set(np.unique(labels)) - {0}
        assert all(matte.colours.shape == (3, *matte.alpha.shape) for matte in mattes.values())
        assert sum(map(whole, mattes.values()), np.zeros(1)).max() <= 1 + 1e-9


def test_real_hair_and_fur_have_half_the_error_of_their_hard_masks(footage):
    from benchmarks.clips import Clip
    from benchmarks.matting import errors

    results = [errors(Clip(footage / "matting/stills" / name)) for name in ("GT04", "GT18")]
    ours, hard, guided = (sum(result[name] for result in results) for name in ("--matte", "hard mask", "guided filter"))
    assert (ours[:2] < np.minimum((0.5, 0.7) * hard[:2], guided[:2])).all()
