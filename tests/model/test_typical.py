import numpy as np
import pytest

from mcllh_root.model.methods.typical import nearest_filled, typical_weights


def line(size):
    return np.arange(size, dtype=float)[None]


def test_equal_weights_hold_in_empty_cells_too():
    events = np.array([3.0, 0, 1, 0, 0, 2, 0, 0])
    assert typical_weights(7 * events, 49 * events, line(8)).weight == pytest.approx(np.full(8, 7.0))


def test_a_power_law_is_followed_into_empty_cells():
    weights, events = 50 * 0.8 ** np.arange(12), np.array([0, 0, 1, 0, 2, 0, 0, 1, 1, 0, 0, 0])
    assert typical_weights(events * weights, events * weights**2, line(12)).weight == pytest.approx(weights)


def test_a_trend_along_the_second_of_two_axes():
    position = np.indices((3, 4)).reshape(2, -1).astype(float)
    weights, events = 2.0 ** position[1], np.array([1, 0, 0, 1, 0, 1, 1, 0, 1, 0, 0, 1])
    assert typical_weights(events * weights, events * weights**2, position).weight == pytest.approx(weights)


def test_rich_cells_keep_their_own_weight_and_do_not_outvote_a_neighbour():
    weights, events = np.array([0.01, 10.0]), np.array([1e6, 20.0])
    found = typical_weights(events * weights, events * weights**2, line(2)).weight
    assert found[0] == pytest.approx(0.01)
    assert found[1] >= 9.9


def test_distant_parts_with_enough_events_do_not_share_weights():
    weights, events = np.repeat([100.0, 1.0], 10), np.full(20, 4.0)
    found = typical_weights(events * weights, events * weights**2, line(20))
    assert found.weight == pytest.approx(weights)
    assert len(set(found.block)) == 2


def test_nearest_filled():
    filled = np.array([False, True, False, False, True, False])
    assert nearest_filled(filled, line(6)).tolist() == [1, 1, 1, 4, 4, 4]
