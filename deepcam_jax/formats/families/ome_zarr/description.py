"""What a store says of an image beyond its calibration, kept for an output that is a store too."""

import dataclasses
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from deepcam_jax.formats.picture import Annotation, Picture

NAME = "OME-Zarr"
VERSIONS = ("0.4", "0.5")  # in Zarr's formats 2 and 3
Attributes = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Labels:
    """The group `labels` of an image, which is copied as it is."""

    store: Path
    group: str
    names: tuple[str, ...]

    @property
    def folder(self) -> Any:
        is_zipped = self.store.is_file()
        return zipfile.Path(self.store, f"{self.group}/") if is_zipped else self.store / self.group


@dataclasses.dataclass(frozen=True)
class Description(Annotation):
    version: str = VERSIONS[0]
    axes: Sequence[Attributes] = ()
    levels: int = 1
    omero: Attributes | None = None  # how its channels are shown
    labels: Labels | None = None
    labels_fit: bool = True  # whether they can still be copied
    place: str = ""  # of the image, in a plate
    groups: Mapping[str, Attributes] = dataclasses.field(default_factory=dict)  # of that plate
    home = NAME

    @classmethod
    def of(cls, picture: Picture) -> Self:
        return next((one for one in picture.annotations if isinstance(one, cls)), cls())

    @property
    def label_names(self) -> str:
        return f"the labels ({', '.join(self.labels.names)})" if self.labels else ""

    @property
    def name(self) -> str:
        return " and ".join(
            filter(None, [self.label_names, "the plate's layout" * bool(self.groups)])
        )

    def resampled(self, down: float, across: float) -> Self:
        return dataclasses.replace(self, labels_fit=self.labels_fit and down == across == 1)

    def relabelled(self, letters: Mapping[str, str]) -> Self:
        return dataclasses.replace(self, axes=(), labels_fit=False)


def in_version(picture: Picture, version: str) -> Picture:
    """A picture that will be written as this version of OME-Zarr, whichever it was read from."""

    def changed(one: Picture) -> Picture:
        old = Description.of(one)
        fit = old.labels_fit and version == old.version
        others = (x for x in one.annotations if not isinstance(x, Description))
        return one.replace(
            annotations=(*others, dataclasses.replace(old, version=version, labels_fit=fit))
        )

    return changed(picture).replace(other_series=tuple(map(changed, picture.other_series)))
