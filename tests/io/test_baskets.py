"""Any range of entries, wherever its baskets end. baskets.C made the file, and gives the values."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import uproot

import mcllh_root as mc
from mcllh_root.expressions import parse
from mcllh_root.io.chunks import Block, Chunk, Numbering
from mcllh_root.io.trees import as_tree

PATH = Path(__file__).with_name("baskets.root")
ENTRY = np.arange(8)
FORMULAS = {
    "n": ENTRY % 3,
    "packed": ENTRY,
    "leaves.grid[1][0] + leaves.k": 2 * ENTRY,
    'text == "odd"': ENTRY % 2,
    "whole.Pt()": 5 * ENTRY,
    "plane.Mod()": 5 * ENTRY,
    "split.Pt()": 5 * ENTRY,
    "tagged.Pt()": 5 * ENTRY,
    "Sum$(list)": ENTRY * (ENTRY % 3),
    "Sum$(vector)": ENTRY * (ENTRY % 3),
    "Sum$(nested)": ENTRY * (ENTRY % 3),
    "Sum$(jets.Pt())": 5 * ENTRY * (ENTRY % 3),
    "Sum$(clones.Pt())": 5 * ENTRY * (ENTRY % 3),
}


@pytest.mark.parametrize("text", FORMULAS)
def test_every_range_of_entries(text):
    with uproot.open(PATH, array_cache=None) as file:
        assert file["events/whole"].entry_offsets == [0, 2, 3, 4, 7, 8]
        tree = as_tree(file["events"], "events")
        for start, stop in combinations(range(9), 2):
            chunk = Chunk([("events", Block(tree, start, stop))], start, stop, Numbering(0, 8))
            assert chunk.evaluate(parse(text)).values.tolist() == FORMULAS[text][start:stop].tolist()


@pytest.mark.parametrize("text", FORMULAS)
def test_a_tree_of_several_blocks(text):
    read = mc.read_data(PATH, variable=text, binning={"bins": 60, "range": [0, 60]}, chunk_size=1)
    assert read.values().tolist() == np.bincount(FORMULAS[text], minlength=60).tolist()
