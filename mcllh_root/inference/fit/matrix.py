"""iminuit's matrix and fitter, with displays that keep users' names as text. Its own do not escape them."""

from __future__ import annotations

from html import escape

from iminuit import Minuit
from iminuit.util import Matrix

from ..._tables import Table

_MOST_SHOWN = 30


class NamedMatrix(Matrix):  # type: ignore[misc]  # iminuit publishes no types
    """A matrix that takes the parameters' names as indices, as iminuit's does. Jupyter shows them as text."""

    __slots__ = ()

    def _repr_html_(self) -> str:
        names = list(self._var2pos)
        if self.shape != (len(names),) * 2:  # a slice, or the result of arithmetic
            return f"<pre>{self.view(type(self.__array__()))}</pre>"
        title = f"The first {_MOST_SHOWN} of {len(names)} parameters" * (len(names) > _MOST_SHOWN)
        shown = names[:_MOST_SHOWN]
        rows = [[name, *row[:_MOST_SHOWN]] for name, row in zip(shown, self.tolist(), strict=False)]
        return Table(["", *shown], rows, title, digits=3).html()


class NamedMinuit(Minuit):  # type: ignore[misc]
    """A `Minuit` that Jupyter shows as plain text if a parameter's name could be taken for markup."""

    __slots__ = ()

    def _repr_html_(self) -> str:
        if all(escape(name) == name for name in self.parameters):
            return str(super()._repr_html_())
        return f"<pre>{escape(str(self))}</pre>"
