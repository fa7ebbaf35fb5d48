"""Named recipes. `docs/recipes.md` says what each is for."""

from collections.abc import Mapping
from typing import Any, TypeVar

from deepcam_jax.errors import InputError, unknown
from deepcam_jax.recipes.recipe import BaseRecipe, FinetuneRecipe, Recipe

AnyRecipe = TypeVar("AnyRecipe", bound=BaseRecipe)

_UNAUGMENTED: dict[str, Any] = {"flips": False, "zooms": (1.0,)}

PRESETS = {
    "paper": Recipe(),
    "depth1": Recipe(widths=(64,), synthesis_size=3),
    "depth2": Recipe(widths=(16, 64), synthesis_size=3, ipad_atoms=(3, 6)),
    "depth3": Recipe(widths=(9, 25, 64), synthesis_size=3),
    "quick": Recipe(
        widths=(9, 32),
        spare_ipad_atoms=1,
        synthesis_size=3,
        batch_patches=8_000,
        synthesis_samples=300_000,
    ),
    "greedy": Recipe(
        spare_ipad_atoms=1, cad_iterations=20, cad_rhos=(1.5,), fit_steps=5_000, fit_rate=2e-3
    ),
    "deep": Recipe(
        layer_start="identity",
        widths=(27,) * 6,
        synthesis_size=3,
        zooms=(1.0, 0.9, 0.8, 0.7, 0.6, 0.5),
        max_contrast=1.4,
        fit_steps=1_000,
        fit_tiles=8,
        fit_pool=3_200,
        fit_rate=4e-3,
    ),
    "printed": Recipe(
        **_UNAUGMENTED,
        keep_flat=False,
        sparsity="printed",
        batches=10,
        cad_iterations=100,
        cad_kappa=0.1,
        cad_mu=100,
        cad_sparsifies="estimates",
        cad_ridge=0,
        ipad_rhos=tuple(digit / 10**power for power in (5, 4, 3) for digit in range(1, 10)),
        cad_rhos=tuple(digit / 10**power for power in (1, 0) for digit in range(1, 10)),
        search_on="training",
        ridge=0,
    ),
}
_NOISE_25: dict[str, Any] = {"scale": 1, "noise": 25, "least_noise": 25}
PRESETS |= {f"{name}-noise25": PRESETS[name].replace(**_NOISE_25) for name in ("paper", "greedy")}

# The paper counts in epochs. This many tiles of 72x72 pixels fit side by side in T91.
_EPOCH = 771
_PAPER_BP = FinetuneRecipe(
    **_UNAUGMENTED,
    steps=20 * _EPOCH,
    batch_tiles=1,
    tile_size=36,
    optimizer="adam",
    learning_rate=1e-4,
    schedule="constant",
    loss="squared",
    whiten=False,
    check_every=_EPOCH,
)
_CNN_BP = _PAPER_BP.replace(
    start="random",
    keep_flat=False,
    learning_rate=1e-3,
    schedule="staircase",
    check_every=10 * _EPOCH,
)
_BEST = FinetuneRecipe(
    start="identity",
    widths=(16, *[22] * 7, 80),
    filter_sizes=(*[3] * 8, 1),
    synthesis_size=3,
    zooms=(1.0, 0.9, 0.8, 0.7, 0.6, 0.5),
    max_contrast=1.4,
    steps=36_000,
    batch_tiles=6,
    learning_rate=2e-3,
    threshold_rate=0.1,
    whiten=False,
    check_every=1_000,
)
_RESTORE = FinetuneRecipe(
    start="identity",
    widths=(52,) * 4,
    synthesis_size=3,
    fold=0,
    steps=3_200,
    batch_tiles=10,
    tile_size=16,
    learning_rate=1.8e-3,
    threshold_rate=0.1,
    ipad_rate=0.3,
    loss="log",
    whiten=False,
    check_every=400,
)
_NOISE = _RESTORE.replace(
    **_NOISE_25,
    widths=(32,) * 6,
    zooms=(1.0, 0.8),
    steps=6_000,
    batch_tiles=4,
    tile_size=24,
    learning_rate=3e-3,
    loss="root",
)


def _mix(**shares: int) -> tuple[str, ...]:
    return tuple(kernel for kernel, share in shares.items() for _ in range(share))


_BLIND = _BEST.replace(
    channels=3,
    widths=(*[24] * 8, 48),
    held_out_share=0.02,
    pool_pixels=200_000_000,
    zooms=(1.0,),
    max_contrast=1,
    kernels=_mix(
        bicubic=2,
        box=2,
        lanczos=1,
        bilinear=1,
        gaussian=1,
        sharpened=1,
        aliased_bicubic=2,
        aliased_bilinear=1,
    ),
    linear_share=0.15,
    noise=2,
    clean_share=0.85,
    round_inputs=True,
    steps=16_000,
    batch_tiles=8,
    tile_size=26,
    ipad_rate=0.3,
    check_every=2_000,
)
# Each also sees a little of the kernels that are mistaken for its own.
_TUNED = _BLIND.replace(start="model", steps=3_000, learning_rate=1.2e-3, check_every=1_000)
_KINDS = {
    "soft": _TUNED.replace(kernels=_mix(bilinear=4, gaussian=2, bicubic=2)),
    "plain": _TUNED.replace(kernels=_mix(bicubic=6, lanczos=5, sharpened=1, box=1)),
    "crisp": _TUNED.replace(
        kernels=_mix(box=9, bicubic=1, aliased_bicubic=1, aliased_bilinear=1),
        linear_share=0.3,
        learning_rate=3e-4,
    ),
    "jagged": _TUNED.replace(kernels=_mix(aliased_bicubic=5, aliased_bilinear=2, box=1), noise=3),
    "lossy": _TUNED.replace(
        kernels=_mix(bicubic=4, lanczos=4, box=2, bilinear=1, sharpened=1, aliased_bicubic=1),
        noise=1,
        clean_share=0.02,
        jpeg_quality=(55, 96),
        webp_share=0.15,
        full_chroma_share=0.2,
        steps=7_000,
        learning_rate=1.6e-3,
    ),
}

FINETUNE_PRESETS = {
    "restore": _RESTORE,
    **{f"noise{level}": _NOISE.replace(noise=level, least_noise=level) for level in (15, 25, 50)},
    "denoise": _NOISE.replace(
        widths=(44,) * 9,
        match_noise=True,
        least_noise=24,
        noise=26,
        min_contrast=0.25,
        max_contrast=3,
        steps=20_000,
        tile_size=28,
        learning_rate=2e-3,
        check_every=1_000,
    ),
    "adapt": FinetuneRecipe(),
    "best-x2": _BEST,
    "best-x3": _BEST.replace(scale=3, widths=(16, *[22] * 7, 48), steps=22_000, tile_size=26),
    "best-x4": _BEST.replace(scale=4, widths=(16, *[22] * 7, 32), steps=22_000, tile_size=24),
    "best-longer": _BEST.replace(
        start="model",
        held_out_share=0.02,
        pool_pixels=250_000_000,
        zooms=(1.0, 0.85, 0.7, 0.55),
        max_contrast=1.2,
        steps=64_000,
        tile_size=40,
        learning_rate=1.5e-3,
        check_every=2_000,
    ),
    "blind": _BLIND,
    **_KINDS,
    "photo": _BEST.replace(
        start="model",
        steps=7_000,
        learning_rate=1.5e-3,
        kernels=("bicubic", "bicubic", "box", "gaussian"),
        noise=2,
        jpeg_quality=(55, 95),
        clean_share=0.1,
    ),
    "paper-bp": _PAPER_BP,
    "cnn-bp40": _CNN_BP.replace(steps=5 * 40 * _EPOCH),
    "cnn-bp80": _CNN_BP.replace(steps=5 * 80 * _EPOCH),
}


def _look_up(presets: Mapping[str, AnyRecipe], name: str, changes: dict[str, Any]) -> AnyRecipe:
    if name not in presets and name in PRESETS:
        raise InputError(f"the preset {name} learns a new model layer by layer; use it with train")
    if name not in presets and name in FINETUNE_PRESETS:
        raise InputError(f"the preset {name} improves a model; use it with finetune")
    if name not in presets:
        raise unknown("preset", name, presets)
    return presets[name].replace(**changes)


def preset(name: str = "paper", /, **changes: Any) -> Any:
    """A recipe for `learn` by name, with any keys changed: `preset("quick", scale=3)`.

    It is a `Recipe`, or for a preset that trains end to end from scratch, a `FinetuneRecipe`.
    """
    from_scratch = {key: one for key, one in FINETUNE_PRESETS.items() if one.start != "model"}
    known: dict[str, Any] = PRESETS | from_scratch
    return _look_up(known, name, changes)


def finetune_preset(name: str = "adapt", /, **changes: Any) -> FinetuneRecipe:
    """A fine-tuning recipe by name, with any keys changed."""
    return _look_up(FINETUNE_PRESETS, name, changes)


def any_preset(name: str) -> Recipe | FinetuneRecipe:
    """A preset of either kind."""
    both: dict[str, Any] = PRESETS | FINETUNE_PRESETS
    return _look_up(both, name, {})


def default_preset(has_pairs: bool) -> str:
    return "restore" if has_pairs else "paper"
