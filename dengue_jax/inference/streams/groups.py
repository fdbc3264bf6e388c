"""Which strata each group of a stream stands for."""

import numpy as np


def members_of(model, names, labels, groups):
    return {name: np.ones((1, 1)) for name in names}
