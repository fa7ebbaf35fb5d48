"""Matches the names of true images with those of their inputs, as people write them."""

import collections
import itertools
import re
from collections.abc import Collection, Iterable, Mapping

from deepcam_jax.errors import InputError

_PARTS = re.compile(r"(?<![a-zA-Z])[xX]\d[dmw]?(?!\d)|[A-Z]+(?![a-z])|[^\W\d_][^\W\d_A-Z]*|\d+")
_FACTOR = re.compile(r"(?<=[^\W_])(x\d[dmw]?)(?=$|[\W_])", re.I)
_USUAL_TAG = re.compile(r"gt|hr|lr|x\d[dmw]?")
_TRIED_TRUTHS, _TRIED_RULES = 3, 12
Key = tuple[str, ...]  # the words and the numbers of a name
Candidates = dict[str, list[str]]  # the inputs that each true image may have


def listed(names: Iterable[str], most: int = 4) -> str:
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def _parts(name: str) -> Key:
    return tuple(part.casefold() for part in _PARTS.findall(_FACTOR.sub(r" \1", name)))


def _bare(name: str) -> Key:
    return tuple(part for part in _parts(name) if not _USUAL_TAG.fullmatch(part))


def _is_for(name: str, scale: int | None) -> bool:
    factors = {int(part[1]) for part in _parts(name) if re.match(r"x\d", part)}
    return scale is None or not factors or scale in factors


def _difference(truth: Key, other: Key) -> tuple[Key, Key]:
    """The parts that each name has and the other lacks, such as ("mean",) and ("real",)."""
    first, second = collections.Counter(truth), collections.Counter(other)
    return tuple((first - second).elements()), tuple((second - first).elements())


def _without(key: Key, parts: Key) -> set[Key]:
    """Each way to take these parts out of a name."""
    if not parts:
        return {key}
    shorter = {key[:i] + key[i + 1 :] for i, part in enumerate(key) if part == parts[0]}
    return {rest for name in shorter for rest in _without(name, parts[1:])}


def _partners(
    truths: Mapping[str, Key], inputs: Mapping[str, Key], rule: tuple[Key, Key]
) -> Candidates:
    index = collections.defaultdict(list)
    for name, key in inputs.items():
        for rest in _without(key, rule[1]):
            index[rest].append(name)
    found = {
        name: {x for rest in _without(key, rule[0]) for x in index[rest]}
        for name, key in truths.items()
    }
    return {name: sorted(partners) for name, partners in found.items() if partners}


def match_names(
    truths: Collection[str], inputs: Collection[str], scale: int | None = None
) -> dict[str, str]:
    """The input of each true image. Names are equal, or all differ in the same way.

    The usual tags (GT, HR, LR, x2) are free. Given a `scale`, inputs for other scales are left out.
    """
    if set(truths) <= set(inputs):
        return {name: name for name in truths}
    keys = {name: _bare(name) for name in truths}
    others = {name: _bare(name) for name in inputs if _is_for(name, scale)}
    tried = itertools.product(itertools.islice(keys.values(), _TRIED_TRUTHS), others.values())
    # The rule is the difference that matches the most names. The smallest wins a tie.
    rules = sorted(set(itertools.starmap(_difference, tried)), key=lambda x: (sum(map(len, x)), x))
    if len(inputs) > len(truths) == 1:  # a lone name shows no rule, so it keeps its numbers
        rules = [rule for rule in rules if not any(map(str.isdecimal, rule[0]))]
    found = max(
        (_partners(keys, others, rule) for rule in rules[:_TRIED_RULES]), key=len, default={}
    )
    if lone := [name for name in truths if name not in found]:
        spare = sorted(set(inputs).difference(*found.values()))
        hint = f" (the inputs left over are {listed(spare)})" if spare else ""
        raise InputError(
            f"no input matches {listed(lone)}{hint}; give each true image a partner with the same "
            "name, or with words changed in the same way throughout"
        )
    for name, candidates in found.items():
        if len(candidates) > 1:
            raise InputError(f"{name} needs one input; found {' and '.join(candidates)}")
    return {name: found[name][0] for name in truths}
