"""What the name of a column tells of it."""

import re
from collections.abc import Sequence

import numpy as np

from unfolded_vamp.core.errors import InputError

_INDEX = {
    "id", "ids", "idx", "index", "key", "no", "nr", "num", "number", "row", "rowid", "rownames",
    "unnamed", "uid", "uuid",
}  # fmt: skip
_INDEX_ALONE = {
    "", "sample", "obs", "observation", "record", "subject", "patient", "case", "name", "label",
    "level", "run", "trial", "scan", "frame", "step", "point", "channel", "pixel", "bin",
    "measurement", "sensor", "pool", "seq",
}  # fmt: skip
_AXIS = {
    "time", "timestamp", "date", "datetime", "epoch", "elapsed", "seconds", "sec", "ms", "minutes",
    "hours", "day", "month", "year", "zeit", "datum", "temps", "tiempo", "fecha", "freq",
    "frequency", "frequenz", "hz", "wavelength", "wavenumber", "wellenlänge", "lambda", "λ", "nm",
    "wl", "ts", "utc", "position", "depth", "distance", "angle", "delay", "energy",
}  # fmt: skip
_LETTERS = {"i", "k", "m", "n", "t", "f", "x", "s"}  # any of them may also name data
_SPELLINGS = {
    "imaginary": "imag",
    "img": "imag",
    "imagpart": "imag",
    "realpart": "real",
    "inphase": "i",
    "quadrature": "q",
}
_POLAR = ({"mag", "magnitude", "abs", "amp", "amplitude"}, {"phase", "arg", "deg", "rad"})


def words_of(name: str) -> list[str]:
    """ "SampleID", "sample_id" and "Sample id" have the same words."""
    spaced = re.sub(r"(?<=[a-z\d])(?=[A-Z])|(?<=[A-Za-z])(?=\d)", " ", name)
    return [_SPELLINGS.get(word, word) for word in re.findall(r"[^\W_]+", spaced.lower())]


def names_an_index(name: str) -> bool:
    words = [word for word in words_of(_without_unit(name)) if not word.isdigit()]
    joined = "".join(words)
    alone = joined in _INDEX_ALONE and not re.search(r"\d", name)  # "sample1" is one of several
    return (
        alone
        or bool(_INDEX & {*words[:1], *words[-1:]})
        or joined.removesuffix("id") in _INDEX_ALONE - {joined}
    )


def names_an_axis(name: str) -> bool:
    words = words_of(name)
    return bool(_AXIS & set(words_of(_without_unit(name)))) and not words[-1].isdigit()


def is_a_letter(name: str) -> bool:
    """Such as t, or f_Hz: an axis if it comes first and only rises."""
    words = words_of(_without_unit(name))
    return bool(words) and words[0] in _LETTERS and not words[-1].isdigit()


def names_a_counter(name: str) -> bool:
    """Whether values in order are an index or an axis under this name. An x may be a signal."""
    lettered = is_a_letter(name) and words_of(name)[0] not in "xs"
    return bool(name) and (names_an_index(name) or names_an_axis(name) or lettered)


def are_a_series(first: str, second: str) -> bool:
    """Such as gene0 and gene1, or a and b."""
    stems = [re.sub(r"\d+(\.\d+)?", "0", name) for name in (first, second)]
    return stems[0] == stems[1] or (
        len(first) == len(second) == 1 and ord(second) == ord(first) + 1
    )


def joined_parts(values: np.ndarray, names: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """With each pair of columns such as Re(y) and Im(y) joined to one."""
    words = [_part_words(name) for name in names]
    for marks in (("re", "im"), ("i", "q")):
        partners = partners_among(names, marks)
        # In a longer row of letters, i and q are just letters.
        if partners and (marks[0] == "re" or 2 * len(partners) == len(names)):
            values = values + 0j
            values[:, list(partners)] += 1j * values[:, list(partners.values())]
            kept = sorted(set(range(len(names))) - set(partners.values()))
            return values[:, kept], [
                without_part(names[k]) if k in partners else names[k] for k in kept
            ]
    if len(names) == 2 and all(kind & set(each) for kind, each in zip(_POLAR, words, strict=True)):
        raise InputError(
            f"{names[0]} and {names[1]} look like a magnitude and a phase. Save the real and "
            "imaginary parts, or choose columns by name."
        )
    return values, list(names)


def partners_among(names: Sequence[str], marks: tuple[str, str] = ("re", "im")) -> dict[int, int]:
    """For the place of each real part, that of its imaginary part."""
    places = {_part_words(name): k for k, name in enumerate(names)}
    partners = {}
    for k, words in enumerate(map(_part_words, names)):
        wanted = tuple(marks[1] if word == marks[0] else word for word in words)
        if wanted != words and wanted in places:
            partners[k] = places[wanted]
    return partners


def _part_words(name: str) -> tuple[str, ...]:
    return tuple({"imag": "im", "real": "re"}.get(word, word) for word in words_of(name))


def _without_unit(name: str) -> str:
    return re.sub(r"\s*(\(.*\)|\[.*\]|/.*| in \S+)$", "", name)


def without_part(name: str) -> str:
    """h for h_real, hReal or Re(h)."""
    word = r"(?i:(?<![a-z])(real|re|i)(?![a-z]))|(?<=[A-Za-z])(Real|Re)(?![a-z])"
    return re.sub(word, "", name).strip(" _.()[]") or name
