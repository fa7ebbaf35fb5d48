"""Download the standard data sets.

usage: deepcam fetch [T91 Set5 Set14] [--out DIR] [--mirror URL]
"""

from pathlib import Path

from absl import flags

FLAGS = flags.FlagValues()
TAKES_ARGUMENTS = True
flags.DEFINE_string("mirror", None, "A URL that serves Train/, Test/Set5/ and Test/Set14/.", FLAGS)
flags.DEFINE_string(
    "out", None, "By default $DEEPCAM_DATA, or third_party_data/, or your cache folder.", FLAGS
)


def run(names: list[str]) -> None:
    from deepcam_jax.samples import datasets, fetching

    for name in names:
        fetching.checksums(name)  # refuses a misspelt name before any download
    folder = Path(FLAGS.out) if FLAGS.out else datasets.data_folders()[0]
    for name in names or datasets.DATA_SETS:
        print(fetching.fetch(name, folder, FLAGS.mirror or fetching.SOURCE))
