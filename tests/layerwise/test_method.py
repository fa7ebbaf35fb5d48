import json

import jax.numpy as jnp
import numpy as np
import pytest
from support import TINY, assert_same_weights, unseen

import deepcam_jax
from deepcam_jax import InputError, learn, load
from deepcam_jax.analysis.conjugate_gradient import hybrid_beta
from deepcam_jax.analysis.problem import TERMS
from deepcam_jax.layerwise.method import chosen_method, method_names
from deepcam_jax.runs.run_folder import read_history

SETTINGS = {"weight": 1.0}


def l1(atoms, batch, geometry, weights):
    return SETTINGS["weight"] * jnp.abs(atoms @ batch.samples).mean()


def steepest(*vectors):
    return 0.0


def test_the_stock_terms_give_the_stock_model_and_the_callback_sees_each_record(
    tiny_run, photo_folder
):
    seen = []
    model = learn(photo_folder, TINY, terms=TERMS, beta_rule=hybrid_beta, callback=seen.append)
    assert_same_weights(model, load(tiny_run))
    assert model.provenance == load(tiny_run).provenance
    assert seen == read_history(tiny_run)


def test_a_term_reaches_one_dictionary_and_is_recorded(
    tiny_run, photo_folder, tmp_path, deepcam, monkeypatch
):
    def stop(record):
        if record["layer"] == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        learn(photo_folder, TINY, out=tmp_path, terms={"cad.sparsity": l1}, callback=stop)
    assert json.loads((tmp_path / "config.json").read_text())["terms"] == {"cad.sparsity": "l1"}
    for others in ({}, {"terms": {"sparsity": l1}}, {"beta_rule": steepest}):
        with pytest.raises(InputError, match=r"cad\.sparsity=l1, not stock"):
            learn(photo_folder, TINY, out=tmp_path, **others)
    with pytest.raises(InputError, match="beta_rule=stock, not steepest"):
        learn(photo_folder, TINY, out=tiny_run, beta_rule=steepest)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="gave other values"):
        patch.setitem(SETTINGS, "weight", 1.01)
        learn(photo_folder, TINY, out=tmp_path, terms={"cad.sparsity": l1})

    model = learn(photo_folder, TINY, out=tmp_path, terms={"cad.sparsity": l1})
    ours, stock = (one.parameters.layers[0].atoms for one in (model, load(tiny_run)))
    ipad = model.architecture.ipad_atoms[0]
    np.testing.assert_array_equal(ours[:ipad], stock[:ipad])
    assert not np.allclose(ours[ipad:], stock[ipad:], atol=1e-3)
    scores = [deepcam_jax.evaluate(one, [unseen()])["mean"]["psnr"] for one in (model, "bicubic")]
    assert scores[0] > scores[1] + 0.5
    assert "cad.sparsity=l1" in deepcam("inspect", "--model", tmp_path).out


@pytest.mark.parametrize(
    ("terms", "recorded"),
    [
        ({"ipad.mine": l1, "cad.mine": l1}, {"mine": "l1"}),
        ({"mine": l1, "ipad.mine": None}, {"cad.mine": "l1"}),
        ({"cad.sparsity": TERMS["sparsity"], "sparsity": l1}, {"ipad.sparsity": "l1"}),
        ({"log_barrier": None}, {"log_barrier": None}),
    ],
)
def test_one_method_has_one_record_however_it_is_written(terms, recorded):
    assert method_names(chosen_method(terms, None)) == {"terms": recorded}


@pytest.mark.parametrize(
    ("changes", "cure"),
    [
        ({"terms": {"ipda.sparsity": l1}}, "'ipad.' or 'cad.'"),
        ({"terms": {"cad.log_barier": None}}, "log_barrier"),
        ({"terms": {"sparsity": 3}}, "function"),
        ({"terms": [l1]}, "mapping"),
        ({"beta_rule": "steepest"}, "function"),
    ],
)
def test_a_bad_change_is_refused_before_the_images_are_read(changes, cure):
    with pytest.raises(InputError, match=cure):
        learn("nowhere", TINY, **changes)


def test_a_misspelt_name_gets_a_warning(caplog):
    chosen_method({"sparsty": l1, "mine": l1}, None)
    assert caplog.messages == ["the term 'sparsty' is added to 'sparsity', and does not replace it"]
