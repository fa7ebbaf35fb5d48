"""List the shipped models, with their sizes and scores.

usage: deepcam models [--json]
"""

import json

from absl import flags

FLAGS = flags.FlagValues()
flags.DEFINE_bool("json", False, "Print JSON, with the commands that remake each model.", FLAGS)


def run(arguments: list[str]) -> None:
    from deepcam_jax.inference.choice import reason_for
    from deepcam_jax.model.shipped import PRETRAINED, load, shipped_names

    scores, listing = json.loads((PRETRAINED / "scores.json").read_bytes()), {}
    for name in shipped_names():
        model = load(name)
        listing[name] = {
            "scale": model.scale,
            "parameters": model.parameter_count,
            "psnr": scores[name],
            "commands": [record["command"] for record in model.provenance],
        }
    if FLAGS.json:
        print(json.dumps(listing))
        return
    print(f"{'':14}{'parameters':>10}   PSNR, standard protocol")
    for name, facts in listing.items():
        if not reason_for(name):
            scored = facts["psnr"]["standard"].items()
            psnr = "; ".join(f"{score:.2f} on {label}" for label, score in scored)
            print(f"{name:14}{facts['parameters']:10,}   {psnr}")
    print(f"\n{'':14}{'parameters':>10}   with no --model, upscale chooses it if")
    for name in filter(reason_for, listing):
        print(f"{name:14}{listing[name]['parameters']:10,}   {reason_for(name)}")
