"""Trains CAREamics for a fixed time. It runs in an environment of its own, with no DeepCAM.

usage: python careamics_peer.py FRAMES.npz OUTPUTS.npz SETTINGS_AS_JSON

FRAMES.npz has `inputs` and `tests`, as [frames, height, width]. With `targets` it trains CARE, and
without them Noise2Void.
"""

import json
import sys
import tempfile
import time
from typing import Any

import numpy as np
from careamics import CAREamist
from careamics.config import factories
from lightning.pytorch import Callback


class Deadline(Callback):
    """Lowers the learning rate to zero, as DeepCAM's schedule does, and then stops."""

    def __init__(self, seconds: float, rate: float) -> None:
        self._seconds, self._rate = seconds, rate

    def on_train_start(self, trainer: Any, module: Any) -> None:
        self._start = time.perf_counter()

    def on_train_batch_start(self, trainer: Any, *_: Any) -> None:
        share = (time.perf_counter() - self._start) / self._seconds
        for group in trainer.optimizers[0].param_groups:
            group["lr"] = self._rate * max(min(20 * share, 1, 2 - 2 * share), 0)
        trainer.should_stop = share >= 1


def main(source: str, destination: str, text: str) -> None:
    frames, settings = np.load(source), json.loads(text)
    deadline = Deadline(settings.pop("seconds"), settings.pop("rate"))
    has_targets = "targets" in frames
    configure = (
        factories.create_advanced_care_config
        if has_targets
        else factories.create_advanced_n2v_config
    )
    fixed = {"data_type": "array", "axes": "SYX", "num_epochs": 10_000, "num_workers": 0, "seed": 1}
    with tempfile.TemporaryDirectory() as folder:
        config = configure(experiment_name="peer", **fixed, **settings)
        peer = CAREamist(config, work_dir=folder, callbacks=[deadline], enable_progress_bar=False)
        targets = frames["targets"] if has_targets else None
        peer.train(train_data=frames["inputs"], train_data_target=targets)
        start = time.perf_counter()
        outputs, _ = peer.predict(frames["tests"], checkpoint="last")
        seconds = (time.perf_counter() - start) / len(frames["tests"])
    np.savez(destination, outputs=np.reshape(outputs, frames["tests"].shape), seconds=seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
