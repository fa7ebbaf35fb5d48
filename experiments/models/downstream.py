"""What denoising gains for the next step: counting nuclei, and finding spots. Needs no data.

Each analysis is the plain one, and is run on the raw data, on a Gaussian blur of them, and on the
output of `restore`. The blur has the width that does best at that very analysis.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, spatial
from skimage import feature, filters

from experiments import harness
from experiments.models import scenes

Found = dict[str, float]
_SIGMAS = (0.7, 1, 1.4, 2, 3)
_SPOT_SIGMA, _GROUND = 1.3, 10


def _apart(
    rng: np.random.Generator, shape: np.ndarray, reach: np.ndarray, count: int
) -> np.ndarray:
    """Up to `count` places, none within `reach` of an edge or within twice that of another."""
    places = np.empty((0, len(shape)))
    for place in rng.uniform(reach, shape - reach, (50 * count, len(shape))):
        if (np.linalg.norm((places - place) / reach, axis=1) > 2).all():
            places = np.vstack([places, place])
    return places[:count]


def _statistics(right: int, found: int, true: int) -> Found:
    return {"recall": right / true, "false": found - right, "f1": 2 * right / (found + true)}


def _compared(noisy: np.ndarray, analyse: Callable[[np.ndarray], Found]) -> dict[str, Found]:
    depths = (0.5, 1) if noisy.ndim == 3 else (1,)
    widths = [(x * depth, x, x)[-noisy.ndim :] for x in _SIGMAS for depth in depths]
    blurs = [analyse(ndimage.gaussian_filter(noisy.astype("f"), width)) for width in widths]
    best = max(blurs, key=lambda found: found["f1"])
    return {
        "raw": analyse(noisy.astype("f")),
        "blur": best,
        "restore": analyse(scenes.restored(noisy)),
    }


def _nuclei(rng: np.random.Generator, photons: float) -> dict[str, Found]:
    """Otsu's threshold. A nucleus is right if it is alone in an object of 30 voxels or more."""
    shape, radii = np.array([24, 128, 128]), np.array([3, 6, 6])
    centres, voxels = (
        _apart(rng, shape, 1.2 * radii, 60),
        np.moveaxis(np.indices(tuple(shape)), 0, 3),
    )
    bodies = [
        rng.uniform(0.6, 1) * (np.linalg.norm((voxels - x) / radii, axis=3) < 1) for x in centres
    ]
    noisy, _ = scenes.exposed(rng, 1 + photons * ndimage.gaussian_filter(np.sum(bodies, 0), 0.8))

    def analyse(volume: np.ndarray) -> Found:
        labels, count = ndimage.label(volume > filters.threshold_otsu(volume))
        is_object = np.bincount(labels.ravel())[1:] >= 30
        held = np.bincount(labels[*centres.round().astype(int).T], minlength=count + 1)[1:]
        return _statistics(np.sum(is_object & (held == 1)), int(is_object.sum()), len(centres))

    return _compared(noisy, analyse)


def _spots(rng: np.random.Generator, photons: float) -> dict[str, Found]:
    """Local maxima, over the threshold that does best. One is right within 2 pixels of a spot."""
    places = _apart(rng, np.array([256, 256]), np.array([7, 7]), 100)
    light = photons / (2 * np.pi * _SPOT_SIGMA**2) * scenes.spots(places, _SPOT_SIGMA, 256)
    noisy, _ = scenes.exposed(rng, _GROUND + light)
    is_near = ndimage.binary_dilation(light > 0.05 * light.max())

    def analyse(frame: np.ndarray) -> Found:
        peaks = feature.peak_local_max(frame, min_distance=3, num_peaks=400)  # the highest first
        rights = np.cumsum(spatial.KDTree(places).query(peaks)[0] < 2)
        tallies = [_statistics(x, i, len(places)) for i, x in enumerate(rights, 1)]
        flux = (frame - scenes.OFFSET - scenes.GAIN * _GROUND)[is_near].sum() / scenes.GAIN
        return max(tallies, key=lambda found: found["f1"]) | {"flux": flux / light[is_near].sum()}

    return _compared(noisy, analyse)


def main() -> None:
    tasks = [(_nuclei, 1.5), (_nuclei, 3), (_spots, 60), (_spots, 150)]
    seeds, result = range(1 if harness.SMOKE.value else 5), {}
    for task, photons in tasks[:: 2 if harness.SMOKE.value else 1]:
        runs = [task(np.random.default_rng(seed), photons) for seed in seeds]
        result[f"{task.__name__[1:]} of {photons} photons"] = {
            way: {key: np.mean([run[way][key] for run in runs], dtype=float) for key in found}
            for way, found in runs[0].items()
        }
    harness.write_result("downstream", result)


if __name__ == "__main__":
    harness.run(main)
