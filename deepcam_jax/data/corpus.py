"""What a run learns from: a source of examples, and what those decide of its recipe."""

import abc
import functools
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from deepcam_jax.data import making
from deepcam_jax.data.datasets import Images, describe
from deepcam_jax.data.planes import Plane, by_stack
from deepcam_jax.data.pool import Example, Pair, Patch, Pools, build_pools, not_held_out
from deepcam_jax.data.simulator.fields import Rng
from deepcam_jax.errors import InputError
from deepcam_jax.images import slices
from deepcam_jax.images.image import Roles
from deepcam_jax.model.preprocessing import Steps, channel_steps, for_channels
from deepcam_jax.recipes.recipe import DATA_KEYS, TRAINED_STARTS, BaseRecipe

_LOG = logging.getLogger(__name__)
_USUAL_CONTEXT, _ONE_SIDED_CONTEXT = 2, 5


class Sizes(NamedTuple):
    """The sizes of a model that given inputs decide."""

    scale: int
    channels: int
    output_channels: int


class Examples(NamedTuple):
    """What a source gives."""

    stacks: Iterable[list[Example]]  # one list for each scene, which is held out whole
    steps: Steps | None = None  # the preprocessing to save with the model, if not the usual
    roles: Roles | None = None  # of their channels, or None if the steps have been applied already


class Corpus(abc.ABC):
    """A source of examples. A new one needs only `examples`."""

    has_truth = True  # false if there are no clean targets
    are_channels_apart = False  # unless the recipe asks for more, a model takes one at a time
    _images: Images = ()
    _inputs: Images | None = None
    _axes: str | None = None
    _planes: Sequence[Plane] = ()  # of the inputs, if they are given

    def __init__(self, images: Images = (), inputs: Images | None = None, axes: str | None = None):
        self._images, self._inputs, self._axes = images, inputs, axes

    def __str__(self) -> str:
        return "examples at x{}, from {} channels to {}".format(*self.sizes or ())

    @abc.abstractmethod
    def examples(self, recipe: BaseRecipe) -> Examples:
        """The examples. It may be called several times, and must give the same ones."""

    @functools.cached_property
    def sizes(self) -> Sizes | None:
        """The scale and the channels of its examples, or None if the recipe makes their inputs."""
        inputs, target, *_ = next(iter(self.examples(BaseRecipe()).stacks))[0]
        if inputs is None:
            return None
        return Sizes(len(target) // len(inputs), inputs.shape[2], target.shape[2])

    def make_pairs(self, patches: list[Patch], recipe: BaseRecipe, rng: Rng, steps: Steps) -> Pair:
        """Inputs and targets for patches of the examples, which `steps` have yet to prepare."""
        if patches[0].example.input is not None:
            return making.given(patches, recipe, rng, steps)
        return (making.simulated if recipe.sensor_noise else making.degraded)(patches, recipe, rng)

    def is_affine(self, recipe: BaseRecipe) -> bool:
        """Whether normalised inputs have the brightness of their targets, as `keep_flat` needs."""
        return True

    def pools(
        self, recipe: Any, least_side: int = 0, within: tuple[BaseRecipe, int] | None = None
    ) -> Pools:
        """Pools of the examples, or of those that another recipe and least side would train on."""
        stacks, steps, roles = self.examples(recipe)
        if steps is None:
            steps = channel_steps(
                recipe.scale, recipe.channels, recipe.output_channels or recipe.channels
            )
        stacks = not_held_out(stacks, *within) if within else stacks
        maker = functools.partial(
            self.make_pairs, steps=for_channels(steps, roles) if roles else ()
        )
        pools = build_pools(stacks, recipe, least_side or recipe.least_image_side, steps, maker)
        less = ", less what its sweep held out" if within else ""
        flags = ["--images", describe(self._images) + less] if self.has_truth else []
        flags += [] if self._inputs is None else ["--inputs", "INPUTS"]
        flags += ["--axes", self._axes] if self._axes else []
        return pools._replace(flags=tuple(flags), has_inputs=self._inputs is not None)

    def adapt(self, recipe: Any) -> Any:
        """The recipe, with what the inputs decide."""
        recipe = _with_decided_context(recipe, self._planes)
        if self.sizes is None:
            return recipe
        if recipe.one_sided and not self.is_affine(recipe):
            cause = (
                "the pairs differ in more than a gain and an offset, which one_sided cannot learn"
            )
            raise InputError(f"{cause}; use the preset restore")
        if recipe.keep_flat and not self.is_affine(recipe):
            _LOG.info("the pairs differ in more than a gain and an offset, so keep_flat is off")
            recipe = recipe.replace(keep_flat=False, match_noise=False)
        if getattr(recipe, "start", None) in TRAINED_STARTS:
            return recipe
        self.check_sizes({"scale": recipe.scale} if recipe.scale != BaseRecipe.scale else {})
        self._refuse_made_inputs(recipe)
        scale, channels, outputs = self.sizes
        if self.are_channels_apart and recipe.channels == 1:
            channels = outputs = 1
        outputs = 0 if outputs == channels else outputs
        roomy = recipe.with_room_for(scale=scale, channels=channels, output_channels=outputs)
        if roomy.widths != recipe.widths:
            _LOG.info("widths are now %s, to hold the channels", ",".join(map(str, roomy.widths)))
        return roomy

    def check_sizes(self, asked: Mapping[str, Any]) -> None:
        """Refuses recipe keys that the inputs contradict."""
        for key, found in zip(DATA_KEYS, self.sizes or (), strict=False):
            is_free = self.are_channels_apart and key != "scale" and asked.get(key) == 1
            if asked.get(key) and asked[key] != found and not is_free:
                cause = f"the pairs have {key}={found}, not {asked[key]}"
                raise InputError(f"{cause}; leave that to them")

    def _refuse_made_inputs(self, recipe: BaseRecipe) -> None:
        keys = "kernels", "noise", "jpeg_quality", "match_noise", "linear_share", "round_inputs"
        for key in (*keys, "sensor_noise"):
            if getattr(recipe, key) != getattr(BaseRecipe, key):
                cause = f"{key} is for making inputs, and the pairs have their own"
                raise InputError(f"{cause}; leave it out, or choose another preset")

    def check(self, recipe: Any) -> None:
        """Refuses a recipe whose model could not learn from these examples."""
        _check_context(recipe, self._planes)
        if getattr(recipe, "objective", "auto") != "auto" and self.has_truth:
            raise InputError("objective is for noisy data alone; leave it out, or give no --images")
        sizes = recipe.architecture
        ours = Sizes(sizes.scale, sizes.channels, sizes.output_channels)
        if self.sizes is None:
            if ours.scale == 1 and not (recipe.noise or recipe.jpeg_quality or recipe.sensor_noise):
                cure = "give --inputs, or set noise"
                raise InputError(f"at scale 1 the inputs would equal the images; {cure}")
            if ours.channels != ours.output_channels:
                raise InputError("a model that changes the number of channels needs --inputs")
            return
        self._refuse_made_inputs(recipe)
        scale, channels, outputs = self.sizes
        if ours != self.sizes and not (ours == (scale, 1, 1) and channels == outputs):
            raise InputError(
                f"the model is x{ours[0]}, from {ours[1]} channels to {ours[2]}, but there are "
                f"{self}; learn a new model from them with `deepcam train`"
            )


def _neighbour_axes(
    recipe: BaseRecipe, planes: Sequence[Plane]
) -> Iterator[tuple[Plane, str, int]]:
    """For each stack, its first plane, the axis of its neighbours if any, and that one's length."""
    for plane, *_ in by_stack(planes):
        axis = slices.slice_axis(image := plane.load().image, recipe.neighbours.axis)
        yield plane, axis, slices.indices_along(image, axis).shape[1] if axis else 1


def most_context(recipe: BaseRecipe) -> int:
    """The neighbours on each side that a recipe may come to have."""
    usual = _ONE_SIDED_CONTEXT if recipe.one_sided else _USUAL_CONTEXT
    return usual if recipe.context < 0 else recipe.context


def _with_decided_context(recipe: Any, planes: Sequence[Plane]) -> Any:
    """The recipe, with a context of -1 decided, and with the axis that all the stacks have."""
    if recipe.context < 0:
        lengths = [length for *_, length in _neighbour_axes(recipe, planes)] or [1]
        count = min(most_context(recipe), (min(lengths) - 1) // 2)
        recipe = recipe.replace(context=count if count >= _USUAL_CONTEXT else 0)
        if max(lengths) > 1 and not recipe.context:
            cure = "set context, and perhaps context_axis, to change that"
            _LOG.info("no neighbours are used, since an input has under five slices; %s", cure)
    axes = {axis for _, axis, _ in _neighbour_axes(recipe, planes)} if recipe.context else set()
    if not axes or "" in axes:
        return recipe
    along = " or ".join(sorted(x if x in "ZT" else "the unnamed axis" for x in axes))
    cure = "context=0 makes a model for single pictures"
    _LOG.info(
        "the model sees neighbours along %s, %d on each side; %s", along, recipe.context, cure
    )
    is_named = axes in ({"Z"}, {"T"}) and recipe.context_axis == "auto"
    return recipe.replace(context_axis=axes.pop()) if is_named else recipe


def _check_context(recipe: BaseRecipe, planes: Sequence[Plane]) -> None:
    """Refuses a context that the inputs cannot fill."""
    if not (context := recipe.neighbours).count:
        return
    if not planes and not (recipe.sensor_noise and recipe.one_sided):
        raise InputError("context is learned from stacks that are given as --inputs; set it to 0")
    for plane, axis, length in _neighbour_axes(recipe, planes):
        name = plane.source_name
        slices.context_axis(plane.load().image, context.count, context.axis, name)
        if axis in "ZT" and context.axis not in (None, axis):
            raise InputError(f"{name} has no axis {context.axis}; set context_axis={axis}")
        if length <= context.count:
            cause = f"{name} has {length} slices, which is too few for context={context.count}"
            raise InputError(f"{cause}; set it to {length - 1} or less")
