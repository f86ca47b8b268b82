"""The standard's tables, from `tables.json`, as arrays that kernels can index.

A variable-length code is held as `value << 5 | length`; 0 stands where there is none.
"""

import json
from importlib.resources import files

import numpy as np

_TABLES = json.loads(files(__package__).joinpath("tables.json").read_text())


def _code(text: str | None) -> int:
    return int(text, 2) << 5 | len(text) if text else 0


def _codes(texts: list[str | None], length: int = 0) -> np.ndarray:
    return np.array([_code(text) for text in texts] + [0] * (length - len(texts)), np.int32)


def _numbers(*names: str) -> np.ndarray:
    return np.array([[number or 0 for number in _TABLES[name]] for name in names], np.int32)


def _mcbpc(name: str) -> np.ndarray:
    texts = [text for kind in range(5) for text in _TABLES[name].get(str(kind), [None] * 4)]
    return _codes([*texts, _TABLES["mcbpc_stuffing"]])


# The probability of a 0 in 65536ths: the intra contexts, then the inter ones.
CAE_PROBABILITY = np.array(_TABLES["cae_intra_prob0"] + _TABLES["cae_inter_prob0"], np.int32)
FIRST_INTER_CONTEXT = len(_TABLES["cae_intra_prob0"])

# [context, bab_type]: the contexts of intra shape, then those of predicted shape.
BAB_TYPE = np.array(
    [_codes([None, None, *texts], 7) for texts in _TABLES["bab_type_i"]]
    + [_codes(texts) for texts in _TABLES["bab_type_p"]]
)
FIRST_PREDICTED_CONTEXT = len(_TABLES["bab_type_i"])

# [whether this is y after an x of 0, magnitude]
SHAPE_MVD = np.array([_codes(_TABLES["mvds_magnitude"]), _codes(_TABLES["mvds_y_magnitude_when_x_zero"])])
UPSAMPLE_THRESHOLD = _numbers("upsample_threshold")[0]

MCBPC = np.array([_mcbpc("mcbpc_i"), _mcbpc("mcbpc_p")])  # [whether in a P-VOP, 4 * mb_type + cbpc]
MCBPC_STUFFING = 20
CBPY = np.array([_codes(_TABLES["cbpy"].get(str(blocks), []), 16) for blocks in range(5)])  # [luma blocks, pattern]
DQUANT = _numbers("dquant")[0]
DC_SIZE = np.array([_codes(_TABLES["dc_size_luma"]), _codes(_TABLES["dc_size_chroma"])])  # [whether chroma, size]
# [whether chroma, quantiser]. Only alpha has quantisers over 31, for which it continues the rule of luma.
DC_SCALER = np.hstack(
    [_numbers("dc_scaler_luma", "dc_scaler_chroma"), [2 * np.arange(32, 64, dtype=np.int32) - 16] * 2]
)

MVD = _codes(_TABLES["mvd"])  # [difference + 32]
CHROMA_ROUNDING = np.array([(_TABLES["chroma_mv_round"].get(str(n), []) + [0] * 16)[:16] for n in range(5)])

SCANS = _numbers("scan_zigzag", "scan_alt_horizontal", "scan_alt_vertical")
ZIGZAG, FROM_ABOVE, FROM_LEFT = range(3)
DCT_BASIS = np.array(_TABLES["idct_matrix"])  # [sample, frequency]

# The first index of each table of run/level events is 1 for intra blocks.
_EVENT_LISTS = (_TABLES["tcoef_inter"], _TABLES["tcoef_intra"])
EVENTS = np.array([[event[:3] for event in events] for events in _EVENT_LISTS], np.int32)  # last, run, magnitude
EVENT_CODES = np.array([_codes([event[3] for event in events] + [_TABLES["tcoef_escape"]]) for events in _EVENT_LISTS])
ESCAPE = EVENTS.shape[1]
MAGNITUDES = int(EVENTS[..., 2].max()) + 1


def _codes_by_event() -> np.ndarray:
    codes = np.zeros((2, 2, 64, MAGNITUDES), np.int32)
    for intra, events in enumerate(EVENTS):
        codes[intra, events[:, 0], events[:, 1], events[:, 2]] = EVENT_CODES[intra, :ESCAPE]
    return codes


CODE_OF_EVENT = _codes_by_event()  # [intra, last, run, magnitude]
LMAX = np.count_nonzero(CODE_OF_EVENT, axis=3)  # [intra, last, run]: the largest magnitude that has a code
RMAX = np.count_nonzero(CODE_OF_EVENT, axis=2) - 1  # [intra, last, magnitude]: the longest run that has one
