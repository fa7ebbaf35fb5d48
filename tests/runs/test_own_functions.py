"""`degrade=`, `loss=` and `term_weights.NAME`."""

import functools
import json

import jax.numpy as jnp
import numpy as np
import pytest
from support import ONE_LAYER, assert_same_weights, photographs, unseen

from deepcam_jax import InputError, finetune, finetune_preset, learn, preset, restore, sweep
from deepcam_jax.recipes.files import read_recipe_file

KEYS = {"widths": 16, "steps": 4, "check_every": 2, "batch_tiles": 2, "tile_size": 8}
SHORT = preset("restore", **KEYS)


def grainy(image, rng, deviation=0.1):
    return image + rng.normal(0, deviation, image.shape)


def bright(prediction, target):
    """Least where the prediction is twice the target, which needs their true levels."""
    return jnp.mean((prediction - 2 * target) ** 2)


def test_what_degrade_returns_decides_the_scale_and_the_channels():
    seen = []

    def small_and_gray(image, rng):
        seen.append((image.dtype, image.shape[2], type(rng)))
        return image[1::3, 1::3].mean(axis=2)

    model = learn(photographs(), SHORT.replace(channels=3), degrade=small_and_gray)
    assert set(seen) == {(np.dtype(np.float32), 3, np.random.Generator)}
    assert restore(unseen()[:9, :7, 0], model).shape == (27, 21, 3)
    assert model.provenance[-1]["degrade"] == "small_and_gray"


def test_layers_are_learned_for_a_function_as_for_the_kernel_that_it_equals():
    def box(image, rng):
        return (image[::2, ::2] + image[1::2, ::2] + image[::2, 1::2] + image[1::2, 1::2]) / 4

    own = learn(photographs(), ONE_LAYER, degrade=box)
    stock = learn(photographs(), ONE_LAYER.replace(kernels="box"))
    truth = unseen()[..., 1] / 255
    errors = [np.std(restore(box(truth, None), model) - truth) for model in (own, stock)]
    assert errors[0] == pytest.approx(errors[1], rel=0.05)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"degrade": lambda image, rng: image[1:]}, r"degrade=<lambda> .*made shape \(119, 120"),
        ({"degrade": lambda image, rng: image[:120, :120]}, "degrade=.* made shape"),
        ({"degrade": lambda image, rng: None}, r"degrade=.* made shape \(\)"),
        ({"degrade": lambda image, rng: image * np.nan}, "degrade=.* gave NaN"),
        ({"degrade": lambda image: image}, "degrade=.* failed"),
        ({"degrade": grainy, "inputs": photographs()}, "not both"),
        ({"degrade": grainy, "loss": lambda x, y: x - y}, "loss=<lambda> .*scalar, not shape"),
        ({"degrade": grainy, "loss": lambda x, y: jnp.log(x - y).mean()}, "loss=.* gave NaN"),
        ({"degrade": grainy, "loss": lambda x, y: np.mean(np.asarray(x))}, "use jax.numpy"),
        ({"recipe": ONE_LAYER, "loss": bright}, "loss=bright cannot .* least squares"),
        ({"recipe": ONE_LAYER, "terms": {"mine": lambda x, *_: x}}, "'mine' must return a scalar"),
        ({"recipe": ONE_LAYER, "terms": {"cad.mine": lambda x, *_: x.sum() * np.nan}}, "'mine'"),
        ({"recipe": ONE_LAYER.replace(term_weights={"sparsty": 2})}, "did you mean 'sparsity'"),
    ],
)
def test_a_bad_function_is_named_before_training_starts(tmp_path, keywords, cause):
    with pytest.raises(InputError, match=cause) as error:
        learn(photographs(), **{"recipe": SHORT} | keywords, out=tmp_path / "run")
    assert "\n" not in str(error.value)
    assert not (tmp_path / "run").exists()


def test_an_own_loss_is_minimised_and_chooses_the_weights():
    recipe = SHORT.replace(steps=120, check_every=60, learning_rate=2e-2, keep_flat=False)
    degrade = functools.partial(grainy, deviation=0.001)
    model = learn(photographs(), recipe, degrade=degrade, loss=bright)
    image = unseen()[..., 1] / 255
    assert restore(image, model).mean() == pytest.approx(2 * image.mean(), rel=0.05)


def test_a_run_resumes_with_the_same_functions_and_no_others(tmp_path):
    def stop(record):
        if record["step"] == 2:
            raise KeyboardInterrupt

    run = functools.partial(learn, photographs(), SHORT, degrade=grainy, loss=bright)
    with pytest.raises(KeyboardInterrupt):
        run(out=tmp_path, callback=stop)

    def impostor(image, rng, deviation=0.1):
        return grainy(image, rng, 2 * deviation)

    impostor.__name__ = "grainy"
    with pytest.raises(InputError, match="a function for degrade that gave other values"):
        run(out=tmp_path, degrade=impostor)
    with pytest.raises(InputError, match="loss_function=bright, not stock"):
        run(out=tmp_path, loss=None)
    assert_same_weights(run(out=tmp_path), run())


def test_finetune_sweep_and_grown_layers_take_the_functions_too(tmp_path):
    functions = {"degrade": grainy, "loss": bright}
    grid = {"learning_rate": [1e-3, 1e-2]}
    best, _ = sweep(photographs(), SHORT, out=tmp_path, grid=grid, **functions)
    recipe = finetune_preset(steps=2, batch_tiles=2, tile_size=8, whiten=False)
    model = finetune(best.folder, photographs(), recipe, **functions)
    assert [run["loss_function"] for run in model.provenance] == ["bright"] * 2
    deep = preset("deep", widths=4, fit_steps=3, fit_pool=8)
    own, stock = (learn(photographs(), deep, loss=x).parameters.synthesis for x in (bright, None))
    assert np.abs(own - stock).max() > 1e-5


def test_a_term_weight_multiplies_its_term_and_members_share_one_compilation(tmp_path):
    traces = []

    def mine(atoms, batch, geometry, weights):
        traces.append(atoms.shape)
        return jnp.abs(atoms).sum()

    grid = {"term_weights.mine": [1, 4, 16]}
    members = sweep(photographs(), ONE_LAYER, out=tmp_path, terms={"cad.mine": mine}, grid=grid)
    swept = len(traces)
    alone = learn(photographs(), ONE_LAYER, terms={"cad.mine": lambda *x: 4 * mine(*x)})
    assert len(traces) == 2 * swept
    (folder,) = (one.folder for one in members if one.settings == {"term_weights.mine": 4})
    record = json.loads((folder / "config.json").read_text())["recipe"]
    assert record["term_weights.mine"] == 4
    image = unseen()[:20, :20] / 255
    np.testing.assert_allclose(restore(image, folder), restore(image, alone), atol=1e-3)
    assert len({one.held_out_psnr for one in members}) == 3


@pytest.mark.parametrize(
    "text",
    [
        "term_weights.cad.sparsity = 2",
        "[term_weights]\n'cad.sparsity' = 2",
        '{"term_weights.cad.sparsity": 2}',
    ],
)
def test_a_recipe_file_weighs_a_term(tmp_path, text):
    (tmp_path / "recipe").write_text(text)
    recipe = preset(**read_recipe_file(tmp_path / "recipe").keys)
    assert recipe.to_dict()["term_weights.cad.sparsity"] == 2
    assert type(recipe).from_dict(recipe.to_dict()) == recipe
