"""Axes on which the usual values can still be read."""

import numpy as np

from linewalker.report.plots import loss_limits


def test_a_young_windows_threshold_does_not_flatten_the_plot():
    threshold = np.array([650, 30, np.nan, 1, 1, 1, 1])
    low, high = loss_limits(np.array([-90, 12, np.nan, 0.1, -0.2, 2, 2]), threshold)
    assert -0.5 < low < -0.2 and 2 < high < 2.5


def test_a_loss_beyond_its_threshold_is_never_cut_off():
    assert loss_limits(np.array([0.0, 0, 0, 80]), np.array([1.0, 1, 1, 50]))[1] > 80


def test_with_no_threshold_the_axis_is_left_alone():
    assert loss_limits(np.empty(0), np.empty(0)) is None
    assert loss_limits(np.ones(2), np.full(2, np.nan)) is None
