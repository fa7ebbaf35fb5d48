"""The thresholds of each layer of [9, 25, 64], and its first layer's feature maps."""

import numpy as np

import deepcam_jax
from deepcam_jax.plots import inspection
from experiments import harness


def main() -> None:
    # Keeping flat areas flat would fix the IPAD's thresholds at zero, and so beg the question.
    model = harness.learned("depth3-searched", "depth3", keep_flat=False)
    luma = inspection.probe_image(model)
    maps = deepcam_jax.features(model, luma)
    harness.write_figure("thresholds", inspection.thresholds_figure(model))
    harness.write_figure("feature_maps", inspection.features_figure(model, luma, maps[:1]))
    layers = zip(model.parameters.layers, model.architecture.ipad_atoms, maps, strict=True)
    result = [
        {
            "largest_ipad": np.max(layer.thresholds[:ipad]),
            "least_cad": np.min(layer.thresholds[ipad:]),
            "median_cad": np.median(layer.thresholds[ipad:]),
            "active_cad": np.mean(responses[..., ipad:] != 0),
        }
        for layer, ipad, responses in layers
    ]
    harness.write_result("thresholds", result)


if __name__ == "__main__":
    harness.run(main)
