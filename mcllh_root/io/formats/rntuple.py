"""ROOT's RNTuple, with the checksums that ROOT verifies and uproot does not."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

from ...errors import InputError
from ...expressions.jagged import Column
from ..columns import to_column
from .tree import Tree

_CHECKSUM_BYTES = 8


class RNTuple(Tree):
    """The fields of an RNTuple that uproot has opened."""

    def __init__(self, ntuple: Any, label: str) -> None:
        for group in ntuple.footer.cluster_group_records:
            link = group.page_list_link
            envelope = type(ntuple).read_locator(ntuple, link.locator, link.env_uncomp_size)[0]
            _verify(envelope.raw_data, f"the list of pages of {label}")
        if not isinstance(ntuple.read_locator, _CheckedReader):
            ntuple.read_locator = _CheckedReader(ntuple)
        # ntuple.items() takes time quadratic in the fields: seconds for NanoAOD.
        fields = {field.path: field for field in ntuple.all_fields if field.path}
        super().__init__(label, int(ntuple.num_entries), fields, str(ntuple.name))
        self._clusters = [int(cluster.num_first_entry) for cluster in ntuple.cluster_summaries]

    def boundaries(self, branches: Iterable[str]) -> Sequence[int] | None:
        """List the first entry of each cluster."""
        return self._clusters

    def type_name(self, branch: str) -> str:
        """Name the C++ type of a field."""
        return str(self.branches[branch].typename or "collection")

    def _read(self, branch: str, members: Sequence[str], start: int, stop: int) -> Column:
        # The cache of a file that the user opened may hold pages that were never checked.
        array = self.branches[branch].array(entry_start=start, entry_stop=stop, array_cache=None)
        return to_column(array, members, branch)


class _CheckedReader:
    """Stands in for the method through which uproot reads every page, so that none is fetched twice."""

    def __init__(self, ntuple: Any) -> None:
        self._ntuple = ntuple
        self._pages = ntuple.page_link_list

    @cached_property
    def _checked(self) -> set[int]:
        """Where the pages that have a checksum start."""
        columns = (column for cluster in self._pages for column in cluster)
        return {page.locator.offset for column in columns for page in column.pages if page.has_checksum}

    def __call__(self, locator: Any, size: int) -> tuple[Any, Any]:
        import uproot

        start, length = locator.offset, locator.num_bytes
        if start not in self._checked:
            return type(self._ntuple).read_locator(self._ntuple, locator, size)  # type: ignore[no-any-return]
        file, stop = self._ntuple.file, start + length + _CHECKSUM_BYTES
        chunk, cursor = file.source.chunk(start, stop), uproot.source.cursor.Cursor(start)
        _verify(chunk.get(start, stop, cursor, {}), f"the page at byte {start:,} of {file.file_path}")
        if length >= size:
            return chunk, cursor
        return uproot.compression.decompress(chunk, cursor, {}, length, size), uproot.source.cursor.Cursor(0)


def _verify(content: Any, what: str) -> None:
    """Check bytes against the little-endian XXH3 that ends them (RNTuple Binary Format Specification 1.0)."""
    import xxhash

    expected = int.from_bytes(bytes(content[-_CHECKSUM_BYTES:]), "little")
    if xxhash.xxh3_64_intdigest(content[:-_CHECKSUM_BYTES]) != expected:
        raise InputError(f"{what} is damaged: it does not match its checksum")
