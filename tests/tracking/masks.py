"""Label maps for the tests of the tracking steps."""

import numpy as np


def square(left, top, side, object_id=1, shape=(96, 128)):
    labels = np.zeros(shape, np.uint8)
    labels[top : top + side, left : left + side] = object_id
    return labels
