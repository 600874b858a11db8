"""The odds of the moves follow how far each has gone."""

import numpy as np
import pytest

from rcadjax.posterior.adapt import odds
from rcadjax.posterior.checks.window import Window


@pytest.mark.parametrize(("accepted", "low", "high"), [(0.8, 0.95, 1), (0.01, 0.1, 0.2)])
def test_short_moves_get_only_what_independent_ones_leave(accepted, low, high):
    jumps = 1000 * np.r_[accepted, 0.3 * 0.4 ** np.arange(len(odds.FIRST) - 1)]
    window = Window.empty(8, 8, 1, np.float64).replace(tried=0 * jumps + 1000, jumps=jumps)
    tuned = odds.tuned(odds.EVEN, window)
    assert low < tuned[0] < high
    assert tuned.min() > 0
    assert tuned.sum() == pytest.approx(1)
