import json
import re

import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same_weights, random_model

import deepcam_jax
from deepcam_jax import InputError
from deepcam_jax.model.file import read_arrays


@pytest.fixture
def path(tmp_path):
    deepcam_jax.save(random_model(), tmp_path / "m.safetensors")
    return tmp_path / "m.safetensors"


def test_round_trip(path):
    assert_same_weights(deepcam_jax.load(path), random_model())
    assert deepcam_jax.load(path).architecture == random_model().architecture


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda arrays, header: header.update(format=99), "newer"),
        (lambda arrays, header: header["architecture"].update(widths=[3, 6]), "shape"),
        (lambda arrays, header: header["architecture"].update(scale="2"), "damaged"),
        (lambda arrays, header: arrays.pop("synthesis"), "lacks"),
        (lambda arrays, header: arrays["layers.1.atoms"].fill(np.nan), "NaN .* layers.1.atoms"),
    ],
)
def test_a_spoilt_file_is_refused(path, spoil, cause):
    arrays, header = read_arrays(path)
    spoil(arrays, header)
    safetensors.numpy.save_file(arrays, path, {"deepcam": json.dumps(header)})
    with pytest.raises(InputError, match=cause):
        deepcam_jax.load(path)


def test_a_foreign_file_is_refused(path):
    safetensors.numpy.save_file({"weight": np.ones(3)}, path)
    with pytest.raises(InputError, match="not one of DeepCAM's"):
        deepcam_jax.load(path)


@given(
    edits=st.lists(
        st.tuples(st.integers(0, 700), st.sampled_from(b'019-.",[]{}aF\0\xff')), max_size=3
    ),
    kept=st.floats(0, 3),
)
@settings(max_examples=300)
def test_damage_gives_a_model_or_one_clean_line(path, edits, kept):
    content, damaged = bytearray(path.read_bytes()), path.with_name("edited")
    for position, value in edits:
        content[position] = value
    damaged.write_bytes(content[: int(kept * len(content))])
    try:
        model = deepcam_jax.load(damaged)
    except InputError as error:
        before, name, cause = str(error).partition(str(damaged))
        assert name
        assert re.search(
            "damaged|not one of DeepCAM's|newer|lacks|shape|NaN|negative", before + cause
        )
        assert "\n" not in cause
    else:
        assert model.parameter_count == random_model().parameter_count


def test_a_model_with_nan_is_neither_saved_nor_run(tmp_path):
    model = random_model()
    model.parameters.synthesis[1, 0, 2, 3] = np.nan
    for use in (
        lambda: deepcam_jax.save(model, tmp_path / "m"),
        lambda: deepcam_jax.upscale(np.eye(3), model),
    ):
        with pytest.raises(InputError, match=r"synthesis at \[1, 0, 2, 3\]"):
            use()
    assert not list(tmp_path.iterdir())
