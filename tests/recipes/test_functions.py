import dataclasses
import functools

import jax
import numpy as np
import pytest

from deepcam_jax.recipes.functions import function_name


def plain(x, weight=1):
    return weight * x


def scaled(function, weight):
    def term(x):
        return weight * function(x)

    return term


@dataclasses.dataclass
class Penalty:
    weight: float

    def __call__(self, x):
        return self.weight * x


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (plain, "plain(weight=1)"),
        (jax.jit(plain), "plain(weight=1)"),
        (functools.partial(plain, weight=np.float32(0.5)), "plain(weight=0.5)"),
        (jax.jit(functools.partial(plain, weight=2)), "plain(weight=2)"),
        (scaled(abs, 0.1), "term(function=abs, weight=0.1)"),
        (Penalty(3), "Penalty(weight=3)"),
        (Penalty(3).__call__, "Penalty.__call__(weight=3)"),
    ],
)
def test_a_name_holds_the_values_and_no_address(function, name):
    assert function_name(function) == name


def test_lambdas_and_arrays_are_told_apart_by_their_content():
    def functions():
        def recursive(x):
            return recursive(x)

        arrays = [scaled(abs, np.arange(count)) for count in (2, 3)]
        return [lambda x: x + 1, lambda x: x + 2, lambda x: x * 2, recursive, *arrays]

    names = list(map(function_name, functions()))
    assert len(set(names)) == len(names)
    assert names == list(map(function_name, functions()))
