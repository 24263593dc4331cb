"""The values of one branch of a TTree, mended where uproot's own interpretation differs from ROOT."""

from __future__ import annotations

import copy
import re
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...expressions.arithmetic import Array
from ...expressions.jagged import Column
from ..columns import to_column


def why_unreadable(branch: Any) -> str | None:
    """Say why a branch cannot be read, if that is known without reading it."""
    leaves = branch.member("fLeaves")
    elsewhere = _file_name(branch)
    if elsewhere and branch.member("fWriteBasket"):  # uproot would look for its baskets in the tree's file
        return f"its values are in another file, {elsewhere}"
    if len(leaves) > 1 and any(leaf.member("fLeafCount") is not None for leaf in leaves):
        return "uproot cannot read a leaf list with an array of varying length"
    try:
        interpretation = branch.interpretation
    except Exception as error:  # uproot returns some failures, and raises others
        interpretation = error
    if isinstance(interpretation, Exception):
        return f"uproot does not know its layout ({str(interpretation).partition(chr(10))[0]:.100})"
    return "it is an array of floats packed into a range" if _is_packed_array(branch) else None


def branch_type(branch: Any, leaf: str | None) -> str:
    """Name the type of a branch, or of one of its leaves. No branch makes this fail."""
    try:
        if not branch.branches and why_unreadable(branch):
            return "unreadable"
        if branch.branches or len(branch.member("fLeaves")) == 1:
            return str(branch.typename)
        record = _leaf_list(branch).newbyteorder("=")
        return (
            "leaf list"
            if leaf is None
            else record[leaf].base.name + "".join(f"[{n}]" for n in record[leaf].shape)
        )
    except Exception:
        return "object" if branch.branches else "unreadable"


def read_branch(
    branch: Any, leaf: str | None, members: Sequence[str], name: str, start: int, stop: int
) -> Column:
    """Read a range of entries of a branch or one of its leaves, down to the `members` of its objects."""
    import uproot

    if len(branch.member("fLeaves")) > 1:
        records = _array(branch, uproot.AsDtype(_leaf_list(branch)), start, stop)
        return to_column(records if leaf is None else records[leaf], members, name)
    content = getattr(branch.interpretation, "content", branch.interpretation)
    if isinstance(content, (uproot.AsDouble32, uproot.AsFloat16)) and not content.is_truncated:
        return _unpack_range(branch, content, start, stop)
    return to_column(_array(branch, branch.interpretation, start, stop), members, name)


def _array(branch: Any, interpretation: Any, start: int, stop: int) -> Any:
    import uproot

    if type(interpretation) is uproot.AsDtype:
        return branch.array(interpretation, start, stop, library="np")
    features = branch.member("fIOFeatures", none_if_missing=True)
    lacks_offsets = features is not None and features.member("fIOBits")

    def basket_array(data: Any, offsets: Any, basket: Any, *others: Any) -> Any:
        offsets = _entry_offsets(branch, basket, offsets) if lacks_offsets else offsets
        return interpretation.basket_array(data, offsets, basket, *others)

    def final_array(baskets: Any, first: int, last: int, boundaries: Sequence[int], *others: Any) -> Any:
        # For objects of a fixed size, uproot asks for the unread basket that starts at `last`.
        needed = boundaries[: max(bisect_left(boundaries, last), 1) + 1]
        return interpretation.final_array(baskets, first, last, needed, *others)

    mended = copy.copy(interpretation)
    mended.basket_array, mended.final_array = basket_array, final_array
    return branch.array(mended, start, stop, array_cache=None)


def _entry_offsets(branch: Any, basket: Any, stored: Array | None) -> Array | None:
    """Find where each entry starts in a basket written with ``kGenerateOffsetMap``, as NanoAOD's are.

    ROOT then stores the entries' sizes, which uproot takes for offsets, or nothing if another branch counts
    the items. Uproot takes those counts from the basket of the same number, which may hold other entries.
    """
    if stored is not None:
        key_length = basket.member("fKeylen")
        if stored[0] != -key_length:
            return stored
        return np.concatenate([[0], np.cumsum(stored[1:-1] + key_length), stored[-1:]]).astype(np.int32)
    counter = branch.count_branch
    if counter is None:
        return None
    counts = read_branch(
        counter, branch.count_leaf.member("fName"), (), counter.name, *basket.entry_start_stop
    )
    ends = np.cumsum(counts.values, dtype=np.int64)
    item_size = branch.interpretation.content.itemsize
    if ends[-1] * item_size != len(basket.data):
        raise ValueError(f"its baskets do not have the numbers of items that {counter.name} gives")
    return np.concatenate([[0], ends * item_size]).astype(np.int32)


def _leaf_list(branch: Any) -> np.dtype[Any]:
    """Give the record of a leaf list. Uproot's repeats the dimensions that the leaves share."""
    types = branch.interpretation.from_dtype.base
    fields = []
    for leaf in branch.member("fLeaves"):
        name, size = leaf.member("fName"), leaf.member("fLen")
        shape = tuple(map(int, re.findall(r"\[(\d+)\]", leaf.member("fTitle"))))
        fields.append((name, types[name].base, shape if np.prod(shape) == size else (size,)))
    return np.dtype(fields)


def _file_name(branch: Any) -> str:
    """Read the name from ``TBranch::SetFile``. It ends a TBranch's record, and uproot skips it."""
    while branch.classname != "TBranch":
        branch = branch.bases[0]
    if not branch.num_bytes:
        return ""
    chunk = branch.concrete.tree.chunk
    record = chunk.raw_data[branch.cursor.index - chunk.start :][: branch.num_bytes]
    length = next((n for n in range(min(len(record), 255)) if record[-1 - n] == n), 0)
    return bytes(record[len(record) - length :]).decode(errors="replace")


def _is_packed_array(branch: Any) -> bool:
    """Uproot takes the first brackets of a title such as ``x[n]/d[0,4,16]`` for the range."""
    titles = [
        leaf.member("fTitle")
        for leaf in branch.member("fLeaves")
        if leaf.classname in ("TLeafD32", "TLeafF16")
    ]
    if branch.classname == "TBranchElement" and re.search(
        "Double32_t|Float16_t", getattr(branch.streamer, "typename", "")
    ):
        titles.append(getattr(branch.streamer, "title", ""))
    return any(re.search(r"\].*\[[^\]]*,", title) for title in titles)


def _unpack_range(branch: Any, packing: Any, start: int, stop: int) -> Column:
    """Read a Double32_t or Float16_t packed into a range. Uproot rounds these otherwise than ROOT."""
    import uproot

    raw = uproot.AsDtype(np.dtype((">u4", packing.to_dims)))
    if packing is not branch.interpretation:
        raw = uproot.AsJagged(raw, branch.interpretation.header_bytes)
    column = to_column(_array(branch, raw, start, stop))
    steps_per_unit = min(2**packing.num_bits, 2**32 - 1) / (packing.high - packing.low)
    values = column.values / steps_per_unit + packing.low
    return replace(column, values=values.astype(packing.to_dtype.base))
