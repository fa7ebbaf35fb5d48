"""Matches the names of true images with those of their inputs, as people write them."""

import collections
import itertools
import logging
import re
from collections.abc import Collection, Iterable

from deepcam_jax.errors import InputError

_LOG = logging.getLogger(__name__)
_PARTS = re.compile(r"(?<![a-zA-Z])[xX]\d[dmw]?(?!\d)|[A-Z]+(?![a-z])|[^\W\d_][^\W\d_A-Z]*|\d+")
_FACTOR = re.compile(r"(?<=[^\W_])(x\d[dmw]?)(?=$|[\W_])", re.I)
_USUAL_TAG = re.compile(r"gt|hr|lr|x\d[dmw]?")
_MEASURE = re.compile(r"(?<![^\W_])(?:[a-z]+\d[\d.]*[a-z]*|\d[\d.]*[a-z]+)(?![^\W_])", re.I)  # 20ms
Key = tuple[str, ...]
Candidates = dict[str, list[str]]  # the inputs that each true image may have


def listed(names: Iterable[str], most: int = 4) -> str:
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" * (len(names) > most))


def _parts(name: str) -> Key:
    return tuple(part.casefold() for part in _PARTS.findall(_FACTOR.sub(r" \1", name)))


def _bare(name: str) -> Key:
    return tuple(part for part in _parts(name) if not _USUAL_TAG.fullmatch(part))


def _is_for(name: str, scale: int | None) -> bool:
    factors = {int(part[1]) for part in _parts(name) if re.match(r"x\d", part)}
    return scale is None or not factors or scale in factors


def _without_one_word(name: str) -> set[tuple[str, Key]]:
    """Each word of a name with the rest of it, and the whole. A bare number is never the word."""
    key = _bare(name)
    words = [index for index, part in enumerate(key) if not part.isdecimal()]
    found = {("", key), *((key[i], key[:i] + key[i + 1 :]) for i in words)}
    for field in _MEASURE.finditer(name):
        found.add((field[0].casefold(), _bare(name[: field.start()] + name[field.end() :])))
    return found


def _by_tags(truths: Collection[str], inputs: Collection[str]) -> dict[tuple[str, str], Candidates]:
    """For each pair of words, such as ("mean", "real"), the names that differ in that alone."""
    index = collections.defaultdict(list)
    for name in inputs:
        for word, rest in _without_one_word(name):
            index[rest].append((word, name))
    found: dict[tuple[str, str], Candidates] = collections.defaultdict(dict)
    for name in truths:
        for word, rest in _without_one_word(name):
            is_telling = 0 < len(index[rest]) <= 16 and (rest or len(truths) == len(inputs) == 1)
            for other_word, other in index[rest] if is_telling else []:
                if word != other_word or not word:
                    found[word, other_word].setdefault(name, []).append(other)
    return found


def _by_varying_parts(truths: Collection[str], inputs: Collection[str]) -> dict[str, str]:
    """Matches what is left of the names without the parts that each side has throughout."""

    def keyed(names: Collection[str]) -> dict[Key, str]:
        keys = list(map(_bare, names))
        for _ in ("start", "end"):
            agree = [len(set(column)) == 1 for column in zip(*keys, strict=False)]
            shared = [*agree, False].index(False)
            keys = [key[shared:][::-1] for key in keys]
        if len(set(map(len, keys))) == 1:
            varies = [len(set(column)) > 1 for column in zip(*keys, strict=True)]
            keys = [tuple(itertools.compress(key, varies)) for key in keys]
        return dict(zip(keys, names, strict=True))

    ours, theirs = keyed(truths), keyed(inputs)
    is_one_to_one = ours.keys() == theirs.keys() and len(ours) == len(truths) == len(inputs)
    return {ours[key]: theirs[key] for key in ours} if is_one_to_one else {}


def match_names(
    truths: Collection[str], inputs: Collection[str], scale: int | None = None
) -> dict[str, str]:
    """The input of each true image. Names are equal, or all differ in the same way.

    The usual tags (GT, HR, LR, x2) are free. Given a `scale`, inputs for other scales are left out.
    """
    same = {name: name for name in truths if name in inputs}
    if len(same) == len(truths):
        return same
    rules = _by_tags(truths, usable := [name for name in inputs if _is_for(name, scale)])
    best = max(sorted(rules), key=lambda words: len(rules[words]), default=("", ""))
    found = rules.get(best, {}) | {name: [name] for name in same if best == ("", "")}
    if len(found) < len(truths) and not same and (partners := _by_varying_parts(truths, usable)):
        shown = listed((f"{name} with {partner}" for name, partner in partners.items()), 2)
        _LOG.info("paired %s", shown)
        return partners
    if lone := [name for name in truths if name not in found]:
        spare = sorted(set(inputs).difference(*found.values()))
        hint = f" (the inputs left over are {listed(spare)})" * bool(spare)
        raise InputError(
            f"no input matches {listed(lone)}{hint}; give each true image a partner with the same "
            "name, or with words changed in the same way throughout"
        )
    for name, candidates in found.items():
        if len(set(candidates)) > 1:
            raise InputError(f"{name} needs one input; found {' and '.join(sorted(candidates))}")
    return {name: found[name][0] for name in truths}
