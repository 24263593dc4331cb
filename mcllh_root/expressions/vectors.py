"""The methods of ROOT's vectors, such as ``Pt()``, on structured arrays of their stored coordinates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError
from .arithmetic import Array, real

# Members of TLorentzVector, TVector2, TVector3 and ROOT::Math, and the fields of the `vector` package.
COORDINATES = {
    member: coordinate
    for coordinate, members in {
        "x": "fX x px Px",
        "y": "fY y py Py",
        "z": "fZ z pz Pz",
        "pt": "fPt fRho pt Pt rho",
        "eta": "fEta eta Eta",
        "phi": "fPhi phi Phi",
        "e": "fE fT E e t energy",
        "m": "fM M m mass tau",
    }.items()
    for member in members.split()
}


def _signed_root(square: Array) -> Any:
    return np.copysign(np.sqrt(np.abs(square)), square)  # ROOT gives a spacelike vector a negative mass


class _Vector:
    """Any coordinate, from whichever ones are stored."""

    def __init__(self, records: Any) -> None:
        members = np.asarray(records).dtype.names or ()
        self.is_tlorentzvector = {"fX", "fE"} <= set(members)
        self.stored = {COORDINATES[name]: real(records[name]) for name in members if name in COORDINATES}
        if not ({"x", "y"} <= self.stored.keys() or {"pt", "phi"} <= self.stored.keys()):
            raise InputError("only a vector, such as a TLorentzVector, has methods like Pt()")

    def __getitem__(self, name: str) -> Any:
        if name in self.stored:
            return self.stored[name]
        if name in ("z", "eta") and not self.stored.keys() & {"z", "eta"}:
            raise InputError("this vector has only two dimensions")
        if name in ("e", "m") and not self.stored.keys() & {"e", "m"}:
            raise InputError("this vector has no energy or mass")
        return _FORMULAS[name](self)

    @property
    def is_plane(self) -> bool:
        return not self.stored.keys() & {"z", "eta"}


def _pseudorapidity(v: _Vector) -> Any:
    # Along the beam ROOT returns 1e11 in place of infinity.
    return np.where(v["pt"] > 0, np.arcsinh(v["z"] / v["pt"]), 1e11 * np.sign(v["z"]))


def _azimuth(v: _Vector) -> Any:
    if v.is_plane:  # TVector2 alone counts from 0 to 2 pi
        return np.pi + np.arctan2(-v["y"], -v["x"])
    return np.where(v["pt"] > 0, np.arctan2(v["y"], v["x"]), 0.0)


_FORMULAS: dict[str, Callable[[_Vector], Any]] = {
    "x": lambda v: v["pt"] * np.cos(v["phi"]),
    "y": lambda v: v["pt"] * np.sin(v["phi"]),
    "z": lambda v: v["pt"] * np.sinh(v["eta"]),
    "pt": lambda v: np.sqrt(v["pt2"]),
    "pt2": lambda v: v["x"] ** 2 + v["y"] ** 2,
    "eta": _pseudorapidity,
    "phi": _azimuth,
    "p": lambda v: np.sqrt(v["p2"]),
    "p2": lambda v: v["pt2"] if v.is_plane else v["pt2"] + v["z"] ** 2,
    "e": lambda v: np.sqrt(np.maximum(v["p2"] + v["m2"], 0)),
    "m": lambda v: _signed_root(v["m2"]),
    "m2": lambda v: v["m"] * np.abs(v["m"]) if "m" in v.stored else v["e"] ** 2 - v["p2"],
    "mag": lambda v: v["m" if v.stored.keys() & {"e", "m"} else "p"],
    "mag2": lambda v: v["m2" if v.stored.keys() & {"e", "m"} else "p2"],
    "mt": lambda v: _signed_root(v["mt2"]),
    "mt2": lambda v: v["e"] ** 2 - v["z"] ** 2,
    "et": lambda v: np.where(v["pt"] > 0, v["e"] * v["pt"] / v["p"], 0.0),
    "et2": lambda v: v["et"] ** 2,
    "rho": lambda v: v["p" if v.is_tlorentzvector else "pt"],
    "vect": lambda v: np.rec.fromarrays([v["x"], v["y"], v["z"]], names="x,y,z"),  # type: ignore[call-overload]
    "theta": lambda v: np.arctan2(v["pt"], v["z"]),
    "costheta": lambda v: np.where(v["p"] > 0, v["z"] / v["p"], 1.0),
    "rapidity": lambda v: 0.5 * np.log((v["e"] + v["z"]) / (v["e"] - v["z"])),
    "beta": lambda v: v["p"] / v["e"],
    "gamma": lambda v: 1 / np.sqrt(1 - v["beta"] ** 2),
}

# Each method by its usual name, with its formula and its other names in lower case.
METHODS = {
    "Px": "x",
    "Py": "y",
    "Pz": "z",
    "Pt": "pt perp",
    "Perp2": "pt2",
    "Eta": "eta pseudorapidity",
    "Phi": "phi",
    "P": "p mod",
    "P2": "p2 mod2",
    "E": "e energy t",
    "M": "m mass",
    "M2": "m2",
    **{name: name.lower() for name in ("Mag", "Mag2", "Mt", "Mt2", "Et", "Et2")},
    **{name: name.lower() for name in ("Rho", "Vect", "Theta", "CosTheta", "Rapidity", "Beta", "Gamma")},
}


def method(name: str) -> Callable[[Any], Any]:
    """Return the function that computes one of `METHODS`."""
    formula = METHODS[name].split()[0]
    return lambda records: _Vector(records)[formula]
