"""The paper's table of PSNR on Set5 against depth."""

from experiments import harness

PRESETS = {"64": "depth1", "16,64": "depth2", "9,25,64": "depth3"}


def depth_scores() -> dict[str, dict[str, float]]:
    return {
        key: harness.psnrs(harness.learned(name, name), "Set5") for key, name in PRESETS.items()
    }


def main() -> None:
    harness.write_result("depth", depth_scores())


if __name__ == "__main__":
    harness.run(main)
