"""What each part of the method is worth, and the two layer-wise presets, over three seeds."""

from typing import Any

import harness

# Each is a preset and its changes. With no iterations, Ψ stays at its Gaussian start.
VARIANTS: dict[str, tuple[str, dict[str, Any]]] = {
    "paper": ("paper", {}),
    "random-psi": ("paper", {"cad_iterations": 0}),
    "no-joint-sparsity": ("paper", {"cad_mu": 0}),
    "no-log-determinant": ("paper", {"ipad_kappa": 0, "cad_kappa": 0}),
    "printed-sparsity": ("paper", {"sparsity": "printed"}),
    "no-augmentation": ("paper", {"flips": False, "zooms": (1.0,)}),
    "greedy": ("greedy", {}),
}


def main() -> None:
    result = {}
    for name, (preset, changes) in VARIANTS.items():
        seeds = range(1 if harness.SMOKE.value else 3)
        models = [
            harness.learned(f"{name}-seed{seed}", preset, seed=seed, **changes) for seed in seeds
        ]
        result[name] = [harness.means(model) for model in models]
    harness.write_result("ablation", result)


if __name__ == "__main__":
    harness.run(main)
