"""Download the standard data sets.

usage: deepcam fetch [NAME ...] [--out DIR] [--mirror URL]

The names are T91, Set5 and Set14, which are the default, and Set12, Train400, CID22, PolyU, W2S
and FMD. PolyU is for non-commercial use only.
"""

from pathlib import Path

from absl import flags

FLAGS = flags.FlagValues()
TAKES_ARGUMENTS = True
flags.DEFINE_string("mirror", None, "A URL that serves a copy of the set's repository.", FLAGS)
_DEFAULT_FOLDERS = "By default $DEEPCAM_DATA, or third_party_data/, or your cache folder."
flags.DEFINE_string("out", None, _DEFAULT_FOLDERS, FLAGS)


def run(names: list[str]) -> None:
    from deepcam_jax.data import datasets, fetching

    for name in names:
        fetching.checksums(name)  # refuses a misspelt name before any download
    folder = Path(FLAGS.out) if FLAGS.out else datasets.data_folders()[0]
    for name in names or ("T91", "Set5", "Set14"):
        print(fetching.fetch(name, folder, FLAGS.mirror))
