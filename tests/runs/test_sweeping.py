import csv
import socket

import jax
import numpy as np
import pytest
from support import DEEPCAM, TINY, TINY_FLAGS, finish, kill_when, start

import deepcam_jax
from deepcam_jax import InputError, _members, sweep
from deepcam_jax.runs.members import list_members, member_bytes
from deepcam_jax.runs.sweeping import batch_size

# The last overflows float32, and so diverges. Four devices do not divide five members.
MUS = [1.0, 10.0, 100.0, 1000.0, 1e39]


def words(photo_folder, out, *extra):
    grid = "cad_mu=" + ",".join(map(str, MUS))
    return [
        *DEEPCAM,
        "sweep",
        "--images",
        photo_folder,
        "--out",
        out,
        "--grid",
        grid,
        *TINY_FLAGS,
        *extra,
    ]


def assert_agrees(folder, results):
    with (folder / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == ["done"] * 4 + ["failed"]
    assert "not finite" in rows[-1]["reason"]
    scores = {row["run"]: float(row["held_out_psnr"]) for row in rows[:4]}
    assert list(scores.values()) == sorted(scores.values(), reverse=True)
    assert scores == pytest.approx({one.name: one.held_out_psnr for one in results[:4]}, abs=0.03)


@pytest.fixture(scope="module")
def on_one_device(photo_folder, tmp_path_factory):
    return sweep(photo_folder, TINY, out=tmp_path_factory.mktemp("sweep"), grid={"cad_mu": MUS})


def test_members_match_lone_runs(on_one_device, photo_folder):
    assert_agrees(on_one_device[0].folder.parent, on_one_device)
    assert len({result.held_out_psnr for result in on_one_device}) == 5
    for result in on_one_device[:4]:
        lone = deepcam_jax.learn(photo_folder, TINY.replace(**result.settings))
        assert result.held_out_psnr == pytest.approx(lone.provenance[0]["held_out_psnr"], abs=0.03)
        assert (
            deepcam_jax.load(result.folder).provenance[0]["recipe"] == lone.provenance[0]["recipe"]
        )


def test_another_sweep_is_refused(on_one_device, photo_folder):
    out = on_one_device[0].folder.parent
    with pytest.raises(InputError, match="another sweep"):
        sweep(photo_folder, TINY, out=out, grid={"cad_nu": [1, 2]})
    with pytest.raises(InputError, match="seed=0, not 1"):
        sweep(photo_folder, TINY.replace(seed=1), out=out, grid={"cad_mu": MUS})


def test_four_devices_agree_with_one(on_one_device, photo_folder, tmp_path):
    outcome = finish(start(*words(photo_folder, tmp_path, "--cpu_devices=4")))
    assert outcome.status == 0, outcome.err
    assert_agrees(tmp_path, on_one_device)
    assert (tmp_path / "results.png").exists()


def test_two_processes_notice_a_kill_and_resume_to_the_same_results(
    on_one_device, photo_folder, tmp_path
):
    def launch():
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        flags = [
            "--coordinator",
            address,
            "--processes=2",
            "--timeout=5",
            "--cpu_devices=1",
            "--memory_gib=0.001",
        ]
        return [start(*words(photo_folder, tmp_path, *flags, f"--process_id={i}")) for i in (0, 1)]

    first, second = launch()
    kill_when(first, (tmp_path / "cad_mu=1.0" / "model.safetensors").exists)
    survivor = finish(second)
    assert survivor.status == 1
    assert "lost process 0" in survivor.err
    assert "Traceback" not in survivor.err
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/model.safetensors")}

    first, second = map(finish, launch())
    assert (first.status, second.status, second.out) == (0, 0, ""), first.err + second.err
    assert "held_out_psnr" in first.out
    assert_agrees(tmp_path, on_one_device)
    assert finished == {path: path.stat().st_mtime_ns for path in finished}


def test_the_accelerators_vmap_with_two_groups_and_fitted_cads(photo_folder, tmp_path, monkeypatch):
    monkeypatch.setattr(_members, "on_cpu", lambda: False)
    base = TINY.replace(widths=5, cad_rhos=1)
    results = sweep(photo_folder, base, out=tmp_path, grid={"fit_steps": [0, 30], "seed": [0, 1]})
    for result in results:
        lone = deepcam_jax.learn(photo_folder, base.replace(**result.settings))
        assert result.held_out_psnr == pytest.approx(lone.provenance[0]["held_out_psnr"], abs=0.03)


def test_random_search_is_seeded_and_log_uniform():
    members = list_members(TINY, {}, {"ridge": (1e-8, 1e-4)}, 300)
    exponents = np.log10([member.recipe.ridge for member in members])
    assert np.percentile(exponents, [0, 25, 50, 75, 100]) == pytest.approx(
        [-8, -7, -6, -5, -4], abs=0.35
    )
    assert members[:5] == list_members(TINY, {}, {"ridge": (1e-8, 1e-4)}, 5)


@pytest.mark.parametrize(
    ("count", "fitting", "size"), [(5, 9, 6), (16, 2, 4), (9, 4, 6), (3, 0.01, 2)]
)
def test_batches_fit_the_budget_and_divide_among_devices(count, fitting, size):
    budget = 2 * (fitting + 0.1) * member_bytes(TINY) / 2**30
    assert batch_size(TINY, count, jax.devices() * 2, budget) == size
