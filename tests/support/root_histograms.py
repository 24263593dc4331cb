"""Histograms as ROOT stores them, with the members and class versions that uproot's writer leaves out."""

import struct

import numpy as np
import uproot
from uproot.writing import identify as write


def axis(bins, labels=(), *, name="xaxis", title="", low=0.0, high=None, **members):
    """Make a TAxis. `labels` has (bin, text) in the order of the SetBinLabel calls."""
    if labels:
        members["fLabels"] = write.to_THashList([write.to_TObjString(text) for _, text in labels])
        for label, (number, _) in zip(members["fLabels"], labels, strict=True):
            label._bases[0]._members["@fUniqueID"] = number
    return write.to_TAxis(name, title, bins, low, float(bins) if high is None else high, **members)


def th1(contents, labels=(), *, flow=(0, 0), sumw2=(), buffer=(), kind="f8", **axis_members):
    """Make a TH1. `sumw2` includes under- and overflow, and `buffer` is the whole of fBuffer."""
    cells = np.array([flow[0], *contents, flow[1]], f">{kind}")
    waiting = {"fBufferSize": len(buffer), "fBuffer": np.array(buffer, ">f8")}
    x = axis(len(contents), labels, **axis_members)
    made = write.to_TH1x(None, "", cells, 1.0, 1.0, 1.0, 0.0, 0.0, np.array(sumw2, ">f8"), x, **waiting)
    made._bases[0]._speedbump1 = bytes([len(buffer) > 0])  # tells ROOT whether the buffer follows
    return made


def saved(path, compression=uproot.ZLIB(1), **objects):  # noqa: B008
    with uproot.recreate(path, compression=compression) as file:
        for name, value in objects.items():
            file[name] = value
    return str(path)


def in_versions(histogram, outer, th1_version, axis_version):
    """Make a TH1 write itself, and the streamers that tell uproot its layout, in other class versions."""
    dropped = {"TH1": max(8 - th1_version, 0), "TAxis": max(10 - axis_version, 0), histogram.classname: 0}
    versions = {"TH1": th1_version, "TAxis": axis_version, histogram.classname: outer}
    histogram.class_rawstreamers = tuple(
        (None, _streamer(raw, versions[name], dropped[name]), name, versions[name])
        if name in versions
        else (None, raw, name, version)
        for _, raw, name, version in histogram.class_rawstreamers
    )
    base = histogram._bases[0]
    _cut(histogram, outer, 0)
    _cut(base, th1_version, 4 * dropped["TH1"])  # each later version added four bytes at the end
    for name in ("fXaxis", "fYaxis", "fZaxis"):
        _cut(base.member(name), axis_version, 4 * dropped["TAxis"])
    return histogram


def _cut(model, version, dropped):
    whole = model._serialize

    def serialize(out, *arguments):
        pieces = []
        whole(pieces, *arguments)
        body = b"".join(pieces)[6 : -dropped or None]
        out.append(uproot.serialization.numbytes_version(len(body), version) + body)

    model._serialize = serialize


def _streamer(raw, version, dropped):
    """Give a TStreamerInfo another class version, and drop its last members."""
    raw = bytearray(raw)
    array = raw.index(b"TObjArray\0")
    struct.pack_into(">i", raw, array - 12, version)
    (count,) = struct.unpack_from(">i", raw, array + 27)
    struct.pack_into(">i", raw, array + 27, count - dropped)
    ends = [array + 35]
    for _ in range(count):
        ends.append(ends[-1] + 4 + struct.unpack_from(">H", raw, ends[-1] + 2)[0])
    start, stop = ends[count - dropped], ends[count]
    for at in (0, 22, array - 8, array + 10):  # the byte counts around the members
        struct.pack_into(">I", raw, at, struct.unpack_from(">I", raw, at)[0] - (stop - start))
    return bytes(raw[:start] + raw[stop:])
