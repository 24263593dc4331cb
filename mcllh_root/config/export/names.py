"""Names that a format can hold, and that stay apart."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from itertools import chain, count

_LONGEST = 200


class Names(dict[str, str]):
    """The new name of each of the `given`, which is the old one if `spelt` keeps that and it is free."""

    def __init__(
        self, given: Iterable[str], spelt: Callable[[str], str], reserved: Iterable[str] = ()
    ) -> None:
        self._spelt, self._taken = spelt, set(reserved)
        names = dict.fromkeys(given)
        self.update((name, name) for name in names if spelt(name) == name and name not in self._taken)
        self._taken.update(self)
        self.update({name: self.fresh(name) for name in names if name not in self})

    def fresh(self, wanted: str) -> str:
        """Give a name like `wanted` that nothing has yet."""
        plain = self._spelt(wanted)
        name = next(x for x in chain([plain], (f"{plain}_{i}" for i in count(2))) if x not in self._taken)
        self._taken.add(name)
        return name

    @property
    def changed(self) -> dict[str, str]:
        """The new names that differ from the old."""
        return {old: new for old, new in self.items() if old != new}


def word(name: str, prefix: str = "_") -> str:
    """Spell a name as one word of a card, ROOT and RooFit, with `prefix` where it cannot start as it does."""
    plain = re.sub(r"[^\w.-]", "_", name, flags=re.ASCII)[:_LONGEST]
    return plain if re.match(r"[A-Za-z_]", plain) else prefix + plain
