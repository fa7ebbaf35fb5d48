import pytest
from hypothesis import given
from hypothesis import strategies as st

from deepcam_jax import InputError
from deepcam_jax.data.matching import match_names


@pytest.mark.parametrize(
    ("truth", "degraded"),
    [
        ("{}", "{}"),
        ("Sony_3-5_200_toy_{}_mean", "Sony_3-5_200_toy_{}_real"),
        ("img_{}_HR", "img_{}_LR"),
        ("08{}", "08{}x2"),
        ("baby{}_GT", "baby{}_x2_LR"),
        ("s{}_500ms", "s{}_0.1s"),
        ("ISO100-{}", "ISO6400-{}"),
        ("clean{}", "noisy{}"),
        ("f{}_high_500ms", "f{}_low_20ms"),
        ("target_avg400_{}_1", "input_avg1_{}_1"),
        ("long_{}_bright_a", "short_{}_dim_a"),
        ("cell {}", "cell {} short"),
        ("scan{}Long", "scan{}Short"),
        ("a/{}_GT_SRGB_010", "a/{}_NOISY_SRGB_010"),
        ("Größe_{}", "größe-{}"),
        ("細胞_{}_長", "細胞_{}_短"),
    ],
)
@given(st.sets(st.integers(0, 120), min_size=1, max_size=30))
def test_names_are_matched_as_people_write_them(truth, degraded, numbers):
    expected = {truth.format(number): degraded.format(number) for number in numbers}
    assert match_names(list(expected), sorted(expected.values())) == expected


@pytest.mark.parametrize(
    ("truths", "inputs", "cause"),
    [
        (["img_1", "img_2"], ["img_1", "img_3"], "no input matches img_2 .*img_3"),
        (["cat", "cow"], ["cat", "dog"], "no input matches cow"),
        (["a_1", "a_2", "a_cat"], ["a_1", "a_2", "a_dog"], "no input matches a_cat"),
        (["f1_high_5s", "f2_high_5s"], ["f1_low_1s", "f3_low_1s"], "no input matches"),
        (["img_1"], ["img_2", "img_3"], "no input matches img_1"),
        (["bird"], ["bird_x2", "bird_x3"], "bird_x2 and bird_x3"),
    ],
)
def test_nothing_is_matched_by_a_guess(truths, inputs, cause):
    with pytest.raises(InputError, match=cause):
        match_names(truths, inputs)


def test_a_scale_picks_among_inputs():
    assert match_names(["bird"], ["bird_x2", "bird_x3"], scale=3) == {"bird": "bird_x3"}
