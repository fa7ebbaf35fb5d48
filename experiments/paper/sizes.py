"""Score against the number of parameters, for the paper's method and for `deep`."""

from typing import Any

from experiments import harness

# By the names under which other experiments keep the same models.
MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "depth1": ("depth1", {}),
    "paper-9-32": ("paper", {"widths": (9, 32), "synthesis_size": 3}),
    "paper-9-32-least-ipad": (
        "paper",
        {"widths": (9, 32), "synthesis_size": 3, "ipad_atoms": (2, 6)},
    ),
    "depth2": ("depth2", {}),
    "depth3": ("depth3", {}),
    "paper-seed0": ("paper", {}),
    "deep-3x8": ("deep", {"widths": (8,) * 3}),
    "deep-4x11": ("deep", {"widths": (11,) * 4}),
    "deep-5x17": ("deep", {"widths": (17,) * 5}),
    "deep-seed0": ("deep", {}),
}


def main() -> None:
    result = {}
    for name, (preset, changes) in MODELS.items():
        model = harness.learned(name, preset, **changes)
        result[name] = {
            "preset": preset,
            "changes": changes,
            "parameters": model.parameter_count,
            **harness.means(model),
        }
    harness.write_result("sizes", result)


if __name__ == "__main__":
    harness.run(main)
