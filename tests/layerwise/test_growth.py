import numpy as np
import pytest
from support import assert_same_weights, unseen

import deepcam_jax
from deepcam_jax import InputError, learn, load
from deepcam_jax._members import member, shared
from deepcam_jax.data.tiles import Tiles
from deepcam_jax.layerwise.tile_sources import TILE_SIDE, PooledTiles
from deepcam_jax.model.forward import analyse
from deepcam_jax.runs.run_folder import read_history

DEEP = deepcam_jax.preset("deep", widths=(8, 8, 8), fit_steps=250, fit_tiles=4, fit_pool=200)


@pytest.fixture(scope="module")
def deep_run(tmp_path_factory, photo_folder):
    folder = tmp_path_factory.mktemp("deep") / "run"
    learn(photo_folder, DEEP, out=folder)
    return folder


def psnr(model):
    return deepcam_jax.evaluate(model, [unseen()])["mean"]["psnr"]


def test_the_preset_is_within_the_papers_size():
    assert deepcam_jax.preset("deep").architecture.parameter_count < 35_000


def test_each_layer_leaves_a_better_whole_model_and_never_changes_again(deep_run):
    models = [load(deep_run / f"after-layer-{n}.safetensors") for n in (1, 2)] + [load(deep_run)]
    scores = [psnr(one) for one in ("bicubic", *models)]
    assert (np.diff(scores) > [0.5, 0.05, 0.02]).all()
    recorded = [one["held_out_psnr"] for one in read_history(deep_run) if "held_out_psnr" in one]
    assert [model.provenance[0]["held_out_psnr"] for model in models] == recorded
    for model in models:
        np.testing.assert_allclose(deepcam_jax.upscale(np.full((5, 5), 0.7), model), 0.7, atol=1e-5)
        for early, final in zip(
            model.parameters.layers, models[-1].parameters.layers, strict=False
        ):
            np.testing.assert_array_equal(early.atoms, final.atoms)
            np.testing.assert_array_equal(early.thresholds, final.thresholds)


def test_the_ipad_carries_the_input_to_the_last_layer(deep_run):
    image = np.random.default_rng(0).random((9, 9), np.float32)
    np.testing.assert_allclose(deepcam_jax.features(load(deep_run), image)[-1][..., 0], image)


def test_a_stopped_run_resumes_to_the_same_model(deep_run, photo_folder, tmp_path):
    def stop(record):
        if record.get("layer") == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        learn(photo_folder, DEEP, out=tmp_path, callback=stop)
    assert_same_weights(learn(photo_folder, DEEP, out=tmp_path), load(deep_run))
    assert read_history(tmp_path) == read_history(deep_run)


@pytest.mark.slow
def test_a_member_of_a_sweep_equals_its_lone_run_beside_one_that_fails(
    deep_run, photo_folder, tmp_path
):
    good, bad = deepcam_jax.sweep(
        photo_folder, DEEP, out=tmp_path, grid={"fit_rate": [DEEP.fit_rate, 1e30]}
    )
    assert_same_weights(load(good.folder), load(deep_run))
    assert "fit_rate" in bad.failure


def test_the_pool_holds_the_features_that_the_layers_give(deep_run):
    rng, layers = np.random.default_rng(0), load(deep_run).parameters.layers[:2]
    inputs = rng.random((1, 8, TILE_SIDE + 8, TILE_SIDE + 8), np.float32)
    tiles = Tiles(inputs, rng.random((4, 8, TILE_SIDE, TILE_SIDE), np.float32))
    source = PooledTiles(lambda *_: tiles, DEEP.replace(fit_pool=8))
    source.move_past(shared(layers[:1]))
    source.move_past(shared(layers))
    drawn, expected = member(source.tiles(3, 5, 0)), analyse(layers, inputs)[:, :5, 1:-1, 1:-1]
    np.testing.assert_allclose(drawn.inputs, expected, atol=1e-5)
    np.testing.assert_array_equal(drawn.targets, tiles.targets[:, :5])


@pytest.mark.slow
def test_it_learns_to_denoise_colour_pairs_with_layers_of_other_sizes(pair_folders):
    recipe = DEEP.replace(widths=(10, 14), filter_sizes=(3, 1), head_size=1, fit_pool=0)
    model = learn(pair_folders / "clean", recipe, inputs=pair_folders / "noisy")
    assert model.provenance[0]["held_out_psnr"] > model.provenance[0]["untouched_psnr"] + 2


@pytest.mark.parametrize(
    ("changes", "cure"),
    [
        ({"fit_steps": 0}, "raise fit_steps"),
        ({"filter_sizes": 2}, "odd"),
        ({"widths": (8, 1)}, "larger"),
        ({"ipad_atoms": (2, 2, 2)}, "no effect"),
    ],
)
def test_a_recipe_that_cannot_grow_is_refused(changes, cure):
    with pytest.raises(InputError, match=cure):
        DEEP.replace(**changes)


def test_changes_to_convgoal_are_not_ignored_in_silence():
    with pytest.raises(InputError, match="does not use"):
        learn("nowhere", DEEP, terms={"log_barrier": None})
    with pytest.raises(InputError, match=r"cad_mu.*no effect"):
        DEEP.replace(cad_mu=3)


def test_the_recorded_recipe_of_a_model_so_far_makes_that_model(deep_run, photo_folder):
    model = load(deep_run / "after-layer-2.safetensors")
    assert "widths=8,8 " in model.provenance[0]["command"]
    again = learn(photo_folder, deepcam_jax.Recipe.from_dict(model.provenance[0]["recipe"]))
    assert again.architecture == model.architecture
    assert psnr(again) == pytest.approx(psnr(model), abs=0.1)


def test_a_preset_of_the_other_kind_names_its_command():
    with pytest.raises(InputError, match="use it with train"):
        deepcam_jax.finetune_preset("deep")
    with pytest.raises(InputError, match="use it with finetune"):
        deepcam_jax.preset("adapt")


def test_layers_are_widened_for_more_bands_than_they_have_atoms():
    sizes = DEEP.with_room_for(scale=1, channels=40).architecture
    assert (sizes.ipad_atoms, sizes.widths) == ((40,) * 3, (47,) * 3)
