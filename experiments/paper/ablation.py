"""What each part of the method is worth, and the layer-wise presets, over three seeds."""

from typing import Any

from absl import flags

from experiments import harness

# Each is a preset and its changes. With no iterations, Ψ stays at its Gaussian start.
VARIANTS: dict[str, tuple[str, dict[str, Any]]] = {
    "paper": ("paper", {}),
    "random-psi": ("paper", {"cad_iterations": 0}),
    "no-joint-sparsity": ("paper", {"cad_mu": 0}),
    "no-log-determinant-in-ipad": ("paper", {"ipad_kappa": 0}),
    "no-log-determinant-in-cad": ("paper", {"cad_kappa": 0}),
    "printed-sparsity": ("paper", {"sparsity": "printed"}),
    "no-augmentation": ("paper", {"flips": False, "zooms": (1.0,)}),
    "printed": ("printed", {}),
    "greedy": ("greedy", {}),
    "deep": ("deep", {}),
}
_CHOSEN = flags.DEFINE_multi_enum(
    "variant", None, list(VARIANTS), "Run only these. Others are kept."
)


def main() -> None:
    result = harness.read_result("ablation")
    for name in _CHOSEN.value or VARIANTS:
        preset, changes = VARIANTS[name]
        seeds = range(1 if harness.SMOKE.value else 3)
        models = [
            harness.learned(f"{name}-seed{seed}", preset, seed=seed, **changes) for seed in seeds
        ]
        result[name] = [harness.means(model) for model in models]
    harness.write_result("ablation", {name: result[name] for name in VARIANTS if name in result})


if __name__ == "__main__":
    harness.run(main)
