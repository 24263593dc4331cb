"""Open an analysis file, datacards, a workspace or saved templates, whichever a path turns out to hold."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from .._collector import without_collection
from ..errors import InputError, warn
from ..io.urls import is_url
from ..model.description.description import Description
from ..model.description.edits import blinded
from ..model.description.keys import Keys
from ..model.description.parameters import as_number
from ..model.methods import Method, get_method
from .drafts import OWN_METHOD
from .texts import decode, read_bytes

if TYPE_CHECKING:
    from .saved.reader import SavedTemplates

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_CARD_LINE = re.compile(r"^[^\S\n]*+([ijk]max|shapes|bin|[Oo]bservation|process|rate)[^\S\n]++[^\s:=]", re.M)
_SAMPLES_KEY = re.compile(r"""^[ \t]*+(?:\[++|["'])?samples\b""", re.M)
_TAKES = {"mass": "a datacard", "physics": "a datacard", "patch": "a workspace", "measurement": "a workspace"}


@dataclass(frozen=True)
class OpenAnalysis:
    """An analysis whose histograms and trees have not been read yet.

    Attributes
    ----------
    method
        Gives its own method.
    read
        Gives its description, from whether to keep all events, and an executor or None.
    """

    method: Callable[[], Method]
    read: Callable[[bool, Executor | None], Description]


@contextmanager
def open_analysis(
    path: Paths,
    *,
    mass: float | None = None,
    physics: str | Sequence[str] | None = None,
    patch: Paths | None = None,
    measurement: str | None = None,
    asimov: Mapping[str, float] | None = None,
) -> Iterator[OpenAnalysis]:
    """Tell the format from the content, and check what can be checked at once. See `mcllh_root.load`."""
    names = _names(path, "an analysis")
    if not names:
        raise InputError("the list of datacards is empty")
    if asimov is not None and not (isinstance(asimov, Mapping) and all(isinstance(x, str) for x in asimov)):
        raise InputError(
            f"`asimov` maps parameters to values, as in {{'mu': 1}}; it cannot be {asimov!r:.60}"
        )
    options: Keys = {
        "mass": mass,
        "patch": _names(patch or [], "a patch") or None,
        "measurement": measurement,
    }
    words = [physics] if isinstance(physics, str) else physics or []
    if not (isinstance(words, list | tuple) and all(isinstance(word, str) for word in words)):
        raise InputError(f"`physics` is a list such as ['map=.*/ggH:r_ggH[1,0,10]'], not {physics!r:.60}")
    options["physics"] = words or None
    blind = asimov is not None

    if len(names) == 1 and is_root_file(names[0]):
        from .saved.reader import open_templates

        _refuse_options(options, names[0], "a ROOT file")
        with open_templates(names[0]) as saved:
            yield _with_asimov(_saved(saved, names[0]), asimov)
    else:
        yield _with_asimov(_from_text(names, options, blind), asimov)


def is_root_file(path: str) -> bool:
    """Tell by its start, or else by its name, whether a file is meant to be a ROOT file."""
    if is_url(path):
        return True
    if not os.path.isfile(path):  # noqa: PTH113 (never raises)
        return False
    try:
        with Path(path).open("rb") as file:
            return file.read(5) == b"root\0" or path.lower().endswith(".root")
    except OSError as error:
        raise InputError(f"cannot open {path}: {error.strerror}") from None


def _names(given: object, what: str) -> list[str]:
    paths: Sequence[Any] = given if isinstance(given, list | tuple) else [given]
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"{what} is given by the path of its file, not by a {type(path).__name__}")
    return [os.path.expanduser(path) for path in paths]  # noqa: PTH111 (Path would spoil a URL)


def _from_text(names: list[str], options: Keys, blind: bool) -> OpenAnalysis:
    # Each reader is imported when it is needed: a datacard does not wait for pydantic.
    labelled = [_label_and_path(name) for name in names]
    contents = [(label, file, read_bytes(file)) for label, file in labelled]
    # Bytes of a legacy code page are spelt out, so that names which differ in them stay apart.
    texts = [(label, file, decode(content, "backslashreplace")) for label, file, content in contents]
    others = [file for _, file, text in texts if not _is_card(text)]
    if not others:
        from .datacards import read_cards

        _refuse_options(options, names[0], "a datacard")
        return _imported(partial(read_cards, texts, options["mass"], options["physics"], blind=blind))
    label, file, text = texts[0]
    if len(names) > 1 or label is not None:
        raise InputError(f"only datacards can be combined, and {others[0]} is none")
    if _is_workspace(file, text):
        from .workspaces import read_workspace

        _refuse_options(options, file, "a workspace")
        patches = options["patch"] or []
        return _imported(
            partial(read_workspace, file, contents[0][2], patches, options["measurement"], blind=blind)
        )
    _refuse_options(options, file, "an analysis file")
    return _analysis_file(file, contents[0][2], blind)


def _label_and_path(name: str) -> tuple[str | None, Path]:
    """Split ``label=card.txt``, unless a file has that whole name."""
    match = re.fullmatch(r"(\w+|\.)=(.+)", name)
    return (
        (match[1], Path(match[2]).expanduser()) if match and not os.path.lexists(name) else (None, Path(name))
    )


def _is_card(text: str) -> bool:
    """Look for a card's keywords. One or two may also start the lines of a long expression in YAML."""
    if text.lstrip().startswith(("{", "[")) and text.rstrip().endswith(("}", "]")) and '"' in text[:1000]:
        return False
    keywords = set()
    for match in _CARD_LINE.finditer(text):
        keywords.add(match[1])
        if len(keywords) > 2:
            return True
    return bool(keywords) and not _SAMPLES_KEY.search(text)


def _is_workspace(file: Path, text: str) -> bool:
    """Tell a workspace from an analysis file, and name the things that people take for one."""
    start = text[:10_000].lstrip()
    if start.startswith("<") and re.search(r"<(!DOCTYPE )?(Combination|Channel)\b", start):
        raise InputError(f"{file} is HistFactory's XML, which is not read; convert it with `pyhf xml2json`")
    if re.match(r'\[\s*\{\s*"(op|path|value|from)"', start) or (
        start.startswith("{") and re.search(r'"patches"\s*:\s*\[', text) and '"digests"' in text
    ):
        raise InputError(f"{file} holds patches; name its workspace, and give this file as --patch")
    if not start.startswith("{"):
        return False
    if re.search(r'"hs3_version"\s*:', text):
        raise InputError(f"{file} is a RooFit workspace in HS3, which is not read; pyhf's JSON is")
    # An analysis file has no key whose value is a list of mappings under these names.
    return re.search(r'"(channels|observations|measurements)"\s*:\s*\[\s*[{\]]', text) is not None and (
        re.search(r'"samples"\s*:\s*\{', text) is None
    )


def _refuse_options(options: Keys, name: object, kind: str) -> None:
    for key, value in options.items():
        if value is not None and _TAKES[key] != kind:
            raise InputError(f"`{key}` is for {_TAKES[key]}, but {name} is {kind}")


def _with_asimov(analysis: OpenAnalysis, values: Mapping[str, float] | None) -> OpenAnalysis:
    if values is None:
        return analysis
    numbers = {name: as_number(value, f"the Asimov value of {name!r}") for name, value in values.items()}
    return OpenAnalysis(analysis.method, lambda *options: blinded(analysis.read(*options), numbers))


def _imported(read: Callable[[], Description]) -> OpenAnalysis:
    quick = without_collection()(read)
    return OpenAnalysis(partial(get_method, OWN_METHOD), lambda keep_events, executor: _noted(quick()))


def _analysis_file(file: Path, content: bytes, blind: bool) -> OpenAnalysis:
    from .analysis.describe import describe
    from .analysis.documents import read_document
    from .analysis.outline import Outline
    from .analysis.reading import read_templates

    outline = Outline(read_document(file, content))

    def read(keep_events: bool, executor: Executor | None) -> Description:
        folder = file.parent.resolve()
        templates = read_templates(outline, folder, keep_events=keep_events, blind=blind, executor=executor)
        return describe(outline, templates, file)

    return OpenAnalysis(outline.method, read)


def _saved(saved: SavedTemplates, name: str) -> OpenAnalysis:
    if saved.version == 1:
        return _saved_in_format_1(saved, name)
    return OpenAnalysis(saved.method, lambda keep_events, executor: _noted(saved.description(keep_events)))


def _saved_in_format_1(saved: SavedTemplates, name: str) -> OpenAnalysis:
    """Open a file that holds the keys of an analysis file and its templates, not yet put together."""
    from .analysis.describe import describe
    from .analysis.documents import Document
    from .analysis.outline import Outline

    outline = Outline(Document(name, saved.analysis))
    reweighted = {sample for sample, keys in outline.analysis.samples.items() if keys.reweight}
    return OpenAnalysis(
        outline.method,
        lambda keep_events, executor: _noted(
            describe(outline, saved.templates(keep_events, reweighted), name)
        ),
    )


def _noted(description: Description) -> Description:
    for note in description.provenance.notes:
        warn(note)
    return description
