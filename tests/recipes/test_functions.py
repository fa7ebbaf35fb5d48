import dataclasses
import functools

import jax
import numpy as np
import pytest

from deepcam_jax.recipes.functions import differences, function_name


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
        (scaled(abs, 0.1), "term(weight=0.1)"),
        (Penalty(3), "Penalty(weight=3)"),
        (Penalty(3).__call__, "Penalty.__call__(weight=3)"),
    ],
)
def test_a_name_holds_the_values_and_no_address(function, name):
    assert function_name(function) == name


def test_a_run_is_told_by_its_numbers_whatever_else_its_record_names():
    stored = {"degrade": "<lambda 1a2b3c4d>(function=abs, weight=0.1)"}
    assert not differences(stored, {"degrade": function_name(lambda x, weight=0.1: x)})
    assert differences(stored, {"degrade": function_name(lambda x, weight=0.2: x)})
