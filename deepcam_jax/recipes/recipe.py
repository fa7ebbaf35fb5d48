"""Recipes: every setting that decides what is learned. `docs/recipes.md` explains each key."""

import dataclasses
import operator
from collections.abc import Mapping, Set
from typing import Any, Self

from deepcam_jax.errors import InputError, unknown
from deepcam_jax.images.degradations import Degradation
from deepcam_jax.images.image import MOST_CHANNELS
from deepcam_jax.images.resize import KERNELS
from deepcam_jax.model.architecture import Architecture
from deepcam_jax.model.context import Context
from deepcam_jax.model.local import LEARNING_TOLERANCE, Neighbours, local_steps
from deepcam_jax.model.measured.steps import MEASURING, KeepLight, NoiseMaps, NoiseScaling
from deepcam_jax.model.preprocessing import Steps
from deepcam_jax.recipes.ipad_rule import with_full_rank
from deepcam_jax.recipes.settings import Table, coerce, entry_field, flattened, setting

_WIDEST = 10**5
# How the keys begin that only ConvGOAL+, the threshold search and least squares read.
_CONVGOAL_KEYS = (
    *("ipad_", "spare_", "cad_", "batch", "search_", "sparsity", "averaging", "tolerance"),
    *("term_weights", "synthesis_samples", "ridge"),
)
TRAINED_STARTS = ("model", "microscope")
DATA_KEYS = ("scale", "channels", "output_channels")
SIZE_KEYS = (*DATA_KEYS, "widths", "filter_sizes", "synthesis_size", "fold", "pooling", "one_sided")


@dataclasses.dataclass(frozen=True, kw_only=True)
class BaseRecipe:
    """The keys that layer-wise learning and fine-tuning share: the sizes and the data."""

    scale: int = setting(2, least=1)
    widths: tuple[int, ...] = setting((9, 25, 100), least=1)
    filter_sizes: tuple[int, ...] = setting((3,), least=1)
    synthesis_size: int = setting(5, least=1)
    channels: int = setting(1, least=1, most=MOST_CHANNELS)
    output_channels: int = setting(0, most=MOST_CHANNELS)
    fold: int = setting(1, most=4)
    pooling: tuple[int, ...] = setting((), least=1)
    one_sided: bool = setting(False)
    measure_noise: bool = setting(False)
    context: int = setting(0, least=-1, most=8)
    context_axis: str = setting("auto", choices=("auto", "z", "t"))
    keep_flat: bool = setting(True)
    seed: int = setting(0, batched=True)

    sampling_seed: int = setting(0)
    held_out_share: float = setting(0.06, least=0.001, most=0.5)
    split_stacks: bool = setting(False)
    pool_pixels: int = setting(24_000_000, least=10_000)
    normalize: bool = setting(True)
    check_pairs: bool = setting(True)
    match_gains: bool = setting(False)
    flips: bool = setting(True)
    zooms: tuple[float, ...] = setting((1.0, 0.85, 0.7, 0.55), least=0.05, most=1)
    max_contrast: float = setting(1.0, least=1)
    min_contrast: float = setting(1.0, least=0.01, most=1)
    kernels: tuple[str, ...] = setting(("bicubic",), choices=tuple(KERNELS))
    noise: float = setting(0.0, most=255)
    least_noise: float = setting(0.0, most=255)
    match_noise: bool = setting(False)
    sensor_noise: bool = setting(False)
    jpeg_quality: tuple[int, ...] = setting((), least=1, most=100)
    clean_share: float = setting(0.0, most=1)
    linear_share: float = setting(0.0, most=1)
    webp_share: float = setting(0.0, most=1)
    full_chroma_share: float = setting(0.0, most=1)
    round_inputs: bool = setting(False)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, coerce(field, getattr(self, field.name)))
        qualities = self.jpeg_quality
        if qualities and (len(qualities) != 2 or qualities[0] > qualities[1]):
            raise InputError("jpeg_quality takes the lowest and the highest, such as 60,95")
        if len(self.filter_sizes) not in (1, len(self.widths)):
            raise InputError(f"filter_sizes takes one value, or {len(self.widths)}: one a layer")
        if self.least_noise > self.noise:
            raise InputError(f"least_noise is above noise, which is the largest, {self.noise:g}")
        sizes = self._sized((0,) * len(self.widths))
        if self.keep_flat and sizes.channels != sizes.output_channels:
            raise InputError("keep_flat needs as many output_channels as channels; set it to false")
        is_gray_denoiser = self.scale == self.channels == 1 and self.noise
        if self.match_noise and not (is_gray_denoiser and self.keep_flat):
            raise InputError("match_noise needs scale=1, channels=1, keep_flat and some noise")
        if self.measure_noise and (self.scale * sizes.most_channels > 1 or self.match_noise):
            raise InputError("measure_noise needs scale=1 and channels=1, and no match_noise")
        if self.one_sided and (self.measure_noise or self.match_noise):
            raise InputError(
                "a one_sided model measures nothing; drop measure_noise and match_noise"
            )
        is_blind = self.one_sided or self.measure_noise
        if self.sensor_noise and not (is_blind and self.degradation == Degradation()):
            raise InputError("sensor_noise needs one_sided, and takes no other noise or JPEG")

    def replace(self, /, **changes: Any) -> Self:
        """A copy with some keys changed. Values may be text, as on the command line."""
        fields: dict[str, Any] = {}
        for key, value in self.checked(changes).items():
            name, _, entry = key.partition(".")
            if entry:
                value = dict(fields.get(name, getattr(self, name))) | {entry: value}
            fields[name] = value
        return dataclasses.replace(self, **fields)

    @classmethod
    def field(cls, key: str) -> dataclasses.Field[Any]:
        """What a key takes. The entries of a table have keys of their own, as in `table.NAME`."""
        fields = {field.name: field for field in dataclasses.fields(cls)}
        name, dot, entry = key.partition(".")
        if name not in fields or (dot and not (entry and fields[name].type is Table)):
            raise unknown("recipe key", key, fields)
        return entry_field(fields[name], entry) if entry else fields[name]

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """Some keys, each known, in its type and in its range."""
        return {key: coerce(cls.field(key), value) for key, value in flattened(values).items()}

    def get(self, key: str) -> Any:
        name, _, entry = key.partition(".")
        return dict(getattr(self, name)).get(entry, 1.0) if entry else getattr(self, name)

    def to_dict(self) -> dict[str, Any]:
        """As JSON would give it back."""
        tables = [field.name for field in dataclasses.fields(self) if field.type is Table]
        pairs = flattened(vars(self) | {name: dict(self.get(name)) for name in tables}).items()
        return {key: list(value) if isinstance(value, tuple) else value for key, value in pairs}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`. Keys that are left out take their defaults."""
        return cls().replace(**values)

    @property
    def degradation(self) -> Degradation:
        return Degradation(*(getattr(self, key) for key in Degradation._fields))

    @property
    def neighbours(self) -> Context:
        """`context` and `context_axis`, as a step. An undecided context is none."""
        count, axis = max(self.context, 0), {"z": "Z", "t": "T"}.get(self.context_axis)
        return (
            Neighbours(count, axis, LEARNING_TOLERANCE) if self.one_sided else Context(count, axis)
        )

    @property
    def steps_on_planes(self) -> Steps:
        """The model's steps that follow those for its ranges and its channels."""
        if self.one_sided:
            return local_steps(self.neighbours)
        context = (self.neighbours,) if self.context > 0 else ()
        if self.match_noise:
            return (NoiseScaling((self.least_noise + self.noise) / 2 / 255),)
        if not self.measure_noise:
            return context
        return *MEASURING, *context, *([KeepLight()] if self.keep_flat else [])

    def _sized(self, ipad_atoms: tuple[int, ...]) -> Architecture:
        sizes = self.filter_sizes * (len(self.widths) // len(self.filter_sizes))
        chain = self.scale, self.widths, sizes, self.synthesis_size, ipad_atoms
        channels = self.channels, self.output_channels or self.channels
        guides = self.channels * (NoiseMaps.guides * self.measure_noise + self.neighbours.guides)
        return Architecture(*chain, *channels, self.folding, self.pooling, guides, self.one_sided)

    @property
    def folding(self) -> int:
        """`fold`, or for 0 what suits the data: enlarging or many bands fill the layers anyway."""
        return self.fold or (2 if self.scale == 1 and self.channels <= 4 else 1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe(BaseRecipe):
    """How to learn a model layer by layer. The defaults are the preset `paper`.

    As in the paper's table, ν is given for each tap of a filter, and κ and υ for each atom.
    """

    ipad_atoms: tuple[int, ...] = setting((), least=1)
    spare_ipad_atoms: int = setting(0)

    sparsity: str = setting("squared", choices=("squared", "printed"))
    averaging: bool = setting(True)
    batches: int = setting(1, least=1)
    batch_patches: int = setting(16_000, least=100)
    ipad_iterations: int = setting(100)
    cad_iterations: int = setting(60)
    tolerance: float = setting(1e-6, batched=True)
    ipad_nu: float = setting(10.0, least=1e-6, batched=True)
    ipad_kappa: float = setting(100.0, batched=True)
    ipad_upsilon: float = setting(0.01, batched=True)
    cad_nu: float = setting(10.0, least=1e-6, batched=True)
    cad_kappa: float = setting(1.0, batched=True)
    cad_upsilon: float = setting(0.01, batched=True)
    cad_mu: float = setting(10.0, batched=True)
    term_weights: Table = setting((), batched=True)  # noqa: RUF009
    cad_sparsifies: str = setting("targets", choices=("targets", "estimates"))
    cad_ridge: float = setting(3e-6, batched=True)

    ipad_rhos: tuple[float, ...] = setting((0.0, 1e-5, 1e-4, 1e-3))
    cad_rhos: tuple[float, ...] = setting((1.0, 1.5, 2.0))
    search_on: str = setting("held_out", choices=("held_out", "training"))
    search_samples: int = setting(50_000, least=1)

    layer_start: str = setting("convgoal", choices=("convgoal", "identity"))
    fit_steps: int = setting(0)
    fit_pool: int = setting(0)
    fit_tiles: int = setting(4, least=1)
    fit_rate: float = setting(5e-3, batched=True)
    head_size: int = setting(3, least=1)

    synthesis_samples: int = setting(1_500_000, least=1)
    ridge: float = setting(1e-6, batched=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if set(self.pooling) - {1} or self.one_sided or self.measure_noise or self.context:
            raise InputError(
                "layer-wise learning takes no pooling, one_sided, measure_noise or context; "
                "choose a preset that trains end to end, such as restore"
            )
        sizes = self.sized_by_rows
        all_sizes = (*self.filter_sizes, self.head_size, self.synthesis_size)
        if (self.fit_pool or self.starts_at_identity) and not all(size % 2 for size in all_sizes):
            raise InputError("with fit_pool or an identity start, every filter's size must be odd")
        if self.starts_at_identity:
            self._check_identity()
        else:
            self._check_ipad(sizes)

    def _check_identity(self) -> None:
        if not self.fit_steps:
            raise InputError("an identity start learns only by fitting; raise fit_steps")
        for field in dataclasses.fields(self):
            if field.name.startswith(_CONVGOAL_KEYS) and getattr(self, field.name) != field.default:
                cure = "start from the preset deep, and leave that key alone"
                raise InputError(f"{field.name} has no effect with layer_start=identity; {cure}")
        if min(self.widths) <= (inputs := self.architecture.input_width):
            cure = f"make widths larger than {inputs}"
            raise InputError(f"a layer must carry the input and learn more; {cure}")

    def _check_ipad(self, sizes: Architecture) -> None:
        if sizes.block == min(sizes.filter_sizes) == 1:
            raise InputError("at scale 1 a CAD needs filters larger than 1x1; raise filter_sizes")
        for layer, (ipad, width) in enumerate(zip(sizes.ipad_atoms, sizes.widths, strict=True)):
            least = sizes.least_ipad_atoms(layer)
            if self.ipad_atoms and ipad < least:
                needed, cure = least, f"ipad_atoms at least {least}"
            elif ipad == width:
                needed = ipad if self.ipad_atoms else least + self.spare_ipad_atoms
                cure = f"widths at least {needed + 1}"
            else:
                continue
            atoms = f"{needed} IPAD atoms to preserve its input, and a CAD atom"
            raise InputError(f"layer {layer + 1} needs {atoms}; make its entry in {cure}")

    def head_size_of(self, layer: int) -> int:
        return self.synthesis_size if layer == len(self.widths) - 1 else self.head_size

    def cut_to(self, depth: int) -> Self:
        """The recipe of the first layers, whose last head is the synthesis."""
        per_layer = "widths", "filter_sizes", "ipad_atoms"
        sizes = {key: getattr(self, key)[:depth] for key in per_layer}
        return self.replace(**sizes, synthesis_size=self.head_size_of(depth - 1))

    @property
    def starts_at_identity(self) -> bool:
        return self.layer_start == "identity"

    @property
    def sized_by_rows(self) -> Architecture:
        """The sizes, with the IPAD that the paper's rule asks for, unless one is given."""
        bare = self._sized((0,) * len(self.widths))
        if self.starts_at_identity:
            return self._sized(tuple(min(bare.input_width, width) for width in self.widths))
        counts = (bare.least_ipad_atoms(i) + self.spare_ipad_atoms for i in range(bare.depth))
        return self._sized(self.ipad_atoms or tuple(map(min, counts, self.widths)))

    @property
    def architecture(self) -> Architecture:
        """The sizes, with an IPAD that loses no information, unless one is given."""
        is_settled = self.ipad_atoms or self.starts_at_identity
        return self.sized_by_rows if is_settled else with_full_rank(self.sized_by_rows)

    @property
    def least_image_side(self) -> int:
        """A super-patch, in pixels of a training image."""
        return self.sized_by_rows.receptive_field * self.scale * self.folding

    def with_room_for(self, **sizes: Any) -> Self:
        """With other sizes, such as channels. A layer that its IPAD would fill is widened."""
        old, spacious = self.architecture, [_WIDEST] * len(self.widths)
        bare = self.replace(**sizes, widths=spacious, ipad_atoms=())
        if bare.sized_by_rows.input_width == old.input_width:
            return self.replace(**sizes)
        needed = bare.architecture.ipad_atoms
        is_enough = self.ipad_atoms and all(map(operator.ge, self.ipad_atoms, needed))
        widths = [
            width if width >= ipad + 2 else ipad + old.cad_atoms(layer)
            for layer, (width, ipad) in enumerate(zip(self.widths, needed, strict=True))
        ]
        return self.replace(**sizes, widths=widths, ipad_atoms=self.ipad_atoms if is_enough else ())


@dataclasses.dataclass(frozen=True, kw_only=True)
class FinetuneRecipe(BaseRecipe):
    """How to train a model end to end. The defaults are the preset `adapt`.

    The sizes apply only where `start` is "identity" or "random".
    """

    start: str = setting("model", choices=("model", "microscope", "identity", "random"))
    steps: int = setting(4_000, least=1)
    batch_tiles: int = setting(4, least=1)
    tile_size: int = setting(32, least=1)
    optimizer: str = setting("soap", choices=("soap", "adam"))
    learning_rate: float = setting(1e-3, batched=True)
    threshold_rate: float = setting(1.0, batched=True)
    schedule: str = setting("linear", choices=("linear", "constant", "staircase"))
    loss: str = setting("root", choices=("root", "squared", "log", "balanced", "relative"))
    clip: float = setting(0.0)
    objective: str = setting("auto", choices=("auto", "masked", "recorrupted", "simulated"))
    context_rate: float = setting(1.0)
    ipad_rate: float = setting(1.0)
    whiten: bool = setting(True)
    check_every: int = setting(500, least=1)
    keep_best: bool = setting(True)

    def check_resizable(self, keys: Set[str], start: str | None = None) -> None:
        """Refuses keys that would be ignored, because the model that is given has its own sizes."""
        if (start or self.start) in TRAINED_STARTS and (sizes := keys & set(SIZE_KEYS)):
            cure = "for new sizes, also set start=identity"
            raise InputError(f"the model fixes {min(sizes)}; {cure}")

    @property
    def architecture(self) -> Architecture:
        """The sizes of a new model. The IPAD of an identity start is its input, passed on."""
        inputs = self.channels * self.folding**2 * (self.start == "identity")
        inputs *= 2 if self.one_sided else 1
        return self._sized(tuple(min(inputs, width) for width in self.widths))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.one_sided and self.start == "random":
            raise InputError("one_sided needs start=identity")
        inputs = self.architecture.image_width
        if self.start == "identity" and min(self.widths) < inputs:
            raise InputError(f"each layer passes on {inputs} inputs; make widths at least that")

    def with_room_for(self, **sizes: Any) -> Self:
        """With other sizes, such as channels. A layer that its IPAD would fill is widened."""
        inputs = self.replace(**sizes, start="random").architecture.image_width
        if self.start != "identity" or inputs == self.architecture.image_width:
            return self.replace(**sizes)
        return self.replace(
            **sizes, widths=[max(width, inputs + width // 2) for width in self.widths]
        )

    @property
    def least_image_side(self) -> int:
        """A super-patch, but no more than the paper's: tiles are mirrored beyond an image."""
        return min(self.architecture.receptive_field, 11) * self.scale * self.folding


EitherRecipe = Recipe | FinetuneRecipe
