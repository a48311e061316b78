"""What the headings of a profile table mean, as people, ParaView, OpenFOAM and Fluent spell them.

The meanings are the coordinates x, y, z (axial), r, span (the third Cartesian one) and distance;
the velocities u, v, w (spanwise) and swirl; T and time; t, which may be either; a probe's mask; and
the index of a row.
"""

import re
from typing import NamedTuple

AXES = {"x": 0, "z": 0, "y": 1, "r": 1}

_SPELLINGS = {  # in lower case, without blanks or punctuation
    "x": "x xcoordinate axialcoordinate points0 pointsx coordinates0 coordinatex",
    "y": "y ycoordinate points1 pointsy coordinates1 coordinatey",
    "z": "z",
    "r": "r radius radialcoordinate",
    "span": "zcoordinate points2 pointsz coordinates2 coordinatez",
    "distance": "distance arclength",
    "u": "u ux vx velocity velocityx velocityu xvelocity uvelocity axialvelocity",
    "uz": "uz vz velocityz",
    "v": "v uy ur vy vr velocityy velocityr velocityv yvelocity vvelocity radialvelocity",
    "w": "w velocityw zvelocity wvelocity",
    "swirl": "utheta uθ vtheta vθ uphi uφ velocitytheta swirl swirlvelocity tangentialvelocity",
    "T": "t temp temperature statictemperature",
    "time": "time flowtime timevalue timestep",
    "mask": "vtkvalidpointmask",
    "index": "nodenumber cellnumber pointid cellid vtkoriginalindices pointsmagnitude",
}
_MEANINGS = {word: meaning for meaning, words in _SPELLINGS.items() for word in words.split()}
_VELOCITIES = ("u", "uz", "v", "w")
# Vectors with components numbered from 0, of which the first wins.
_VECTORS = ("u", "velocity", "vel", "uh", "ureal", "velocityreal", "v", "umean", "meanvelocity")
_FLUENT_MEANS = {f"mean{axis}velocity": f"meanvelocity{k}" for k, axis in enumerate("xyz")}
_TIME_UNITS = {"s", "sec", "seconds", "ms", "us", "µs", "μs", "min", "h"}


class Heading(NamedTuple):
    """A column's name, and the unit or scale after it: mm for `y [mm]`, D for `r/D`."""

    name: str
    unit: str = ""

    @property
    def word(self) -> str:
        word = re.sub(r"[\s_.*:-]", "", self.name.lower())
        word = _FLUENT_MEANS.get(word, word)
        return re.sub(r"(?<=^umean)[xyz]$", lambda letter: str("xyz".index(letter[0])), word)

    def __str__(self) -> str:
        return f"'{self.name} [{self.unit}]'" if self.unit else f"'{self.name}'"


def meanings(headings: list[Heading]) -> list[str | None]:
    """Return what each column holds, or None if it is nothing that a profile needs."""
    words = [heading.word for heading in headings]
    found = _with_vector(words, [_MEANINGS.get(word) for word in words])
    if found.count("u") > 1:  # beside its components, `velocity` is their magnitude
        found = [None if word == "velocity" else m for word, m in zip(words, found, strict=True)]

    # z is the axis of an (r, z) table, but the span once something else lies along x.
    third = "w" if "u" in found and "r" not in found else "u"
    found = [third if meaning == "uz" else meaning for meaning in found]
    if "x" in found or ("w" in found and "r" not in found):
        found = ["span" if meaning == "z" else meaning for meaning in found]

    for place, heading in enumerate(headings):
        if heading.word == "t" and heading.unit.lower() in _TIME_UNITS:
            found[place] = "time"
        elif heading.name == "t":
            found[place] = "t"
    return found


def is_header(headings: list[Heading]) -> bool:
    """Whether the headings name a position and a velocity along x."""
    found = set(meanings(headings))
    return "u" in found and bool(found & {*AXES, "span", "distance"})


def is_quantity(name: str) -> bool:
    """Whether a word names a coordinate, a velocity or a temperature, as no title's does."""
    word = Heading(name).word
    return _MEANINGS.get(word) in (*AXES, "u", "uz", "v", "T") or word in ("u0", "u1")


def _with_vector(words: list[str], found: list[str | None]) -> list[str | None]:
    """Take the velocity from columns such as U:0 and U:1, unless others spell it out.

    So U0 beside u is some reference speed, while U beside U_0 and U_1 is their magnitude.
    """
    spelt_out = [word for word, meaning in zip(words, found, strict=True) if meaning in ("u", "uz")]
    for vector in _VECTORS:
        has_magnitude = spelt_out == [vector] and f"{vector}1" in words and "v" not in found
        if f"{vector}0" in words and (has_magnitude or not spelt_out):
            components = {f"{vector}{index}": meaning for index, meaning in enumerate("uvw")}
            others = [None if meaning in _VELOCITIES else meaning for meaning in found]
            return [components.get(word, other) for word, other in zip(words, others, strict=True)]
    return found
