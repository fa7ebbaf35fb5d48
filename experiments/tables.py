"""Fills the docs with the results, in a table under each `<!-- table: NAME -->`."""

import collections
import csv
import json
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import app

import deepcam_jax
from deepcam_jax._files import write_bytes
from deepcam_jax.model.shipped import PRETRAINED
from deepcam_jax.recipes.settings import as_text

HERE = Path(__file__).resolve().parent
PAGES = [HERE.parent / "README.md", *sorted((HERE.parent / "docs").glob("*.md"))]
_SETS = ("Set5", "Set14")
_TITLES = {
    "bicubic": "bicubic",
    "sc": "SC",
    "anr": "ANR",
    "a+": "A+",
    "srcnn": "SRCNN",
    "deepam": "DeepAM",
    "cnn-bp80": "CNN-BP80",
    "cnn-bp40": "CNN-BP40",
    "deepcam": "DeepCAM",
    "deepcam-bp": "DeepCAM_bp",
}
_WORK = {
    "feature_sums": "the normal equations",
    "tile_gradient": "gradients",
    "_solve": "ConvGOAL+",
}
_Rows = Iterable[Sequence[object]]


def published() -> dict[str, dict[str, dict[str, float]]]:
    """The paper's figures, by system, then set, then image. Parameter counts have no set."""
    figures: Any = collections.defaultdict(lambda: collections.defaultdict(dict))
    for row in csv.DictReader((HERE / "paper" / "published.csv").read_text().splitlines()):
        figures[row["system"]][row["set"]][row["image"]] = float(row["published"])
    return figures


def _result(name: str) -> Any:
    return json.loads((HERE / "results" / f"{name}.json").read_bytes())


def _beside(ours: float, theirs: float) -> str:
    return f"{ours:.2f} ({theirs:.2f}, {round(ours - theirs, 2) + 0:+.2f})"


def _pair(scores: dict[str, float]) -> str:
    return " / ".join(f"{scores[name]:.2f}" for name in _SETS)


def _mean_pair(runs: list[dict[str, float]]) -> str:
    return _pair({name: float(np.mean([run[name] for run in runs])) for name in _SETS})


def _systems() -> _Rows:
    ours, seconds, paper = _result("comparison"), _result("comparison_seconds"), published()
    yield "system", *_SETS, "parameters (published)", "learning (s)", "upscaling (s)"
    for key, title in _TITLES.items():
        scores = [_beside(ours["mean"][name][key], paper[key][name]["mean"]) for name in _SETS]
        count, learning = ours["parameters"].get(key), seconds[key]["learn"]
        counts = f"{count:,} ({paper[key]['']['parameters']:,.0f})" if count else ""
        times = f"{learning:.0f}" if learning else "", f"{seconds[key]['upscale']:.1f}"
        yield title, *scores, counts, *times


def _by_image(name: str) -> _Rows:
    paper = published()
    yield name, *_TITLES.values()
    for image, scores in _result("comparison")[name].items():
        yield image, *(_beside(scores[key], paper[key][name][image]) for key in _TITLES)


def _depth_means() -> _Rows:
    header, *_, means = _depth()
    return header, means


def _depth() -> _Rows:
    ours, paper = _result("depth"), published()
    yield "Set5", *(f"[{widths}]" for widths in ours)
    for image in ours["64"]:
        yield image, *(_beside(ours[key][image], paper[key]["Set5"][image]) for key in ours)


def _ablation() -> _Rows:
    yield "recipe", "mean", "seed 0", "seed 1", "seed 2"
    for name, seeds in _result("ablation").items():
        yield name, f"**{_mean_pair(seeds)}**", *map(_pair, seeds)


def _thresholds() -> _Rows:
    yield "layer", "largest IPAD λ", "least CAD λ", "median CAD λ", "CAD responses active"
    for number, layer in enumerate(_result("thresholds"), 1):
        *values, active = layer.values()
        yield number, *(f"{value:.4f}" for value in values), f"{active:.0%}"


def _sharpness() -> _Rows:
    yield "model", "PSNR at the minimum", "sharpness (dB lost)"
    for key, one in _result("loss_surfaces").items():
        yield _TITLES[key], f"{one['psnr']:.2f}", f"{one['psnr_lost']:.2f}"


def _models() -> _Rows:
    yield "model", "parameters", "`standard`", "`standard`, with `--ensemble`", "`paper`"
    for name, scores in json.loads((PRETRAINED / "scores.json").read_bytes()).items():
        if "paper" in scores:
            pairs = (_pair(scores[key]) for key in ("standard", "ensemble", "paper"))
            yield f"`{name}`", f"{deepcam_jax.load(name).parameter_count:,}", *pairs


def _gain(row: dict[str, Any], key: str = "default") -> float:
    return row[key] - max(row["bicubic"], row["lanczos"])


def _real_inputs() -> _Rows:
    rows = _result("real_inputs")["photographs-x2"]
    yield "the input was made by", "bicubic", "Lanczos", "default", "its gain", "`best-x2`'s gain"
    for maker, row in rows.items():
        scores = (f"{row[key]:.2f}" for key in ("bicubic", "lanczos", "default"))
        yield maker, *scores, f"{_gain(row):+.2f}", f"{_gain(row, 'best-x2'):+.2f}"
    means = (np.mean([_gain(row, key) for row in rows.values()]) for key in ("default", "best-x2"))
    yield "mean", "", "", "", *(f"**{mean:+.2f}**" for mean in means)


def _real_gains() -> _Rows:
    yield "pictures", "scale", "mean gain", "in the worst row", "on the worst picture"
    for key, rows in _result("real_inputs").items():
        if key != "jpeg":
            gains = [_gain(row) for row in rows.values()]
            least = min(row["least_gain"] for row in rows.values())
            yield *key.split("-"), *(f"{x:+.2f}" for x in (np.mean(gains), min(gains), least))


def _jpeg() -> _Rows:
    yield "JPEG quality", "default", "`photo-x2`", "`best-x2`"
    for quality, row in _result("real_inputs")["jpeg"].items():
        yield quality, *(f"{_gain(row, key):+.2f}" for key in ("default", "photo-x2", "best-x2"))


def _upscaling(part: str = "upscaling") -> _Rows:
    races = _result("benchmark")[part]
    ours, *peers = next(iter(races.values()))
    yield "model", "picture", f"{ours} (s)", *peers
    for race, times in races.items():
        (model, size), seconds = race.split(), times[ours]["seconds"]
        ratios = (f"{times[x]['seconds'] / seconds:.2f}x" if x in times else "" for x in peers)
        yield f"`{model}`", size, f"{seconds:.3f}", *ratios


def _denoising() -> _Rows:
    return _upscaling("denoising")


def _small_picture() -> _Rows:
    yield "process", "the first time (s)", "later (s)"
    for name, one in _result("benchmark")["small_picture"].items():
        yield name, f"{one['first']:.2f}", f"{one['seconds']:.2f}"


def _race(times: dict[str, dict[str, float]], work: str) -> _Rows:
    for name, one in times.items():
        ratio = one["seconds"] / times["deepcam"]["seconds"]
        yield work, name, f"{one['first']:.2f}", f"{one['seconds']:.3f}", f"{ratio:.1f}"


def _speed() -> _Rows:
    results = _result("benchmark")
    yield "work", "contender", "first call (s)", "median (s)", "times ours"
    yield from _race(results["training_step"]["times"], "20 gradients")
    for stage, one in results["convgoal"].items():
        yield from _race(one["times"], f"ConvGOAL+, {stage.upper()}")


def _log_determinant() -> _Rows:
    result = _result("benchmark")["log_determinant"]
    yield "super-patch", "through Q (ms)", "dense (ms)", "ratio"
    for side, times in result["sides"].items():
        ours, dense = (1000 * one["seconds"] / result["calls"] for one in times.values())
        yield f"{side}x{side}x3", f"{ours:.2f}", f"{dense:.2f}", f"{dense / ours:.1f}"


def _limits() -> _Rows:
    results = _result("benchmark")
    small, large = (one["seconds"] for one in results["scaling"].values())
    yield "measure", "value"
    yield "a large float32 matrix product", f"{results['machine']['gflops']:.0f} GFLOP/s"
    yield "upscaling ten times the pixels", f"{large / small:.1f} times as long"
    for work, peak in results["memory"].items():
        yield f"peak memory, {work}", f"{peak:.2f} GiB"


def _large_data() -> _Rows:
    yield "work", "way", "slices", "megapixels a second", "of the speed in memory", "peak memory"
    for work, ways in _result("large_data")["restoring"].items():
        for way, one in ways.items():
            share, peak = one["rate"] / ways["in memory"]["rate"], one.get("peak")
            rates = f"{one['rate']:.2f}", f"{share:.0%}", f"{peak:.2f} GiB" if peak else ""
            yield f"`{work}`", way.partition(",")[0], one["slices"], *rates


def _large_training() -> _Rows:
    slices = _result("large_data")["restoring"]["restore"]["TIFF"]["slices"]
    yield f"`train` on {slices} slices", "seconds", "peak memory"
    for name, one in _result("large_data")["learning"].items():
        yield name, f"{one['seconds']:.0f}", f"{one['peak']:.2f} GiB"


def _race_of_learners() -> _Rows:
    yield "contender", "seconds", "`CID22/validation`", "Set5 / Set14"
    for name, points in _result("race").items():
        for index, one in enumerate(points):
            scores = f"{one['CID22/validation']:.2f}", _pair(one)
            yield "" if index else name, f"{one['seconds']:.0f}", *scores


def _sizes() -> _Rows:
    yield "parameters", "Set5 / Set14", "preset", "`--set`"
    for one in sorted(_result("sizes").values(), key=lambda one: one["parameters"]):
        changes = " ".join(f"`{key}={as_text(value)}`" for key, value in one["changes"].items())
        yield f"{one['parameters']:,}", _pair(one), f"`{one['preset']}`", changes


def _costs() -> _Rows:
    yield "preset", "memory budgeted (GiB)", "operations (TFLOP)", "most of them in"
    for name, one in _result("costs").items():
        total, most = sum(one["flops"].values()), max(one["flops"], key=one["flops"].get)
        share = f"{_WORK[most]} ({one['flops'][most] / total:.0%})"
        yield f"`{name}`", f"{one['bytes'] / 2**30:.2f}", f"{total / 1e12:.2f}", share


def _sweep() -> _Rows:
    result = _result("benchmark")["sweep"]
    yield "16 members of `quick`", "seconds", "times the sweep"
    for key, title in (
        ("sweep", "one `deepcam sweep`"),
        ("first", "the same, the first time, when it compiles"),
        ("commands", "16 `deepcam train` commands in turn"),
        ("loop", "a warm loop over `learn` in one process"),
    ):
        yield title, f"{result[key]:.1f}", f"{result[key] / result['sweep']:.1f}"


def _polyu() -> _Rows:
    result, bm3d = (_result("restoration")[part] for part in ("polyu", "polyu_bm3d"))
    yield "method", "PSNR", "seconds for 512x512", "seconds to learn"
    yield "the noisy input", f"{result['input']:.2f}", "", ""
    yield "`restore`, with no training", f"{_result('restoration')['polyu_default']:.2f}", "", ""
    yield "colour BM3D", f"{bm3d['psnr']:.2f}", f"{bm3d['seconds']:.1f}", ""
    times = f"{result['seconds']:.2f}", f"{result['learning_seconds']:.0f}"
    yield "`train --inputs`", f"{result['deepcam']:.2f}", *times


def _microscopy() -> _Rows:
    result = _result("microscopy")
    kinds = list(result["default"]["fmd"])
    yield "method", *(f"FMD, {kind}" for kind in kinds), "W2S", "seconds for 512x512"
    titles = {"noisy": "the noisy frame", "blur": "the best Gaussian blur", "bm3d": "BM3D"}
    for key, title in (titles | {"default": "`restore`", "pairs": "`train --inputs`"}).items():
        scores = *map(result[key].get("fmd", {}).get, kinds), result[key]["w2s"]
        cells = ("{psnr:.2f} / {ssim:.3f}".format(**x) if x else "" for x in scores)
        seconds = result["seconds"].get(key)
        yield title, *cells, f"{seconds:.2g}" if seconds else ""


def _photographs() -> _Rows:
    result = _result("microscopy")["photographs"]
    polyu, clean = result["PolyU"], result["clean"]
    yield "pictures", "`restore`, in dB"
    yield "Set12, with white noise of 25", f"{result['Set12']:.2f}"
    yield (
        "PolyU's 71 noisy photographs",
        "{mean:+.2f} over the input; at worst {least:+.2f}".format(**polyu),
    )
    yield (
        "Set12 and Set14, clean",
        "{median:.1f} against the input; at worst {least:.1f}".format(**clean),
    )


def _accelerator() -> _Rows:
    yield "check", "gap", "allowed", "first call (s)", "second call (s)", "CPU (s)"
    for name, row in _result("accelerator")["checks"].items():
        times = (f"{row[key]:.2f}" for key in ("first_seconds", "seconds", "cpu_seconds"))
        yield name, f"{row['gap']:.1e}", f"{row['tolerance']:g}", *times


def _device_work() -> _Rows:
    result = _result("benchmark")
    yield "measure", "value"
    yield (
        "what a member of `paper` sends to the host",
        "{megabytes:.0f} MB".format(**result["transfers"]),
    )
    titles = {
        "drawing": "drawing a step's tiles for `microscope`",
        "wait": "a wait that stands in for the device's step",
    }
    for key, title in (titles | {"both": "the two together"}).items():
        yield title, f"{result['overlap'][key]:.0f} ms"


def _scenes() -> _Rows:
    yield "scene, and what is measured", "mean", "worst"
    for case in _result("scenes").values():
        yield case["title"], f"{case['mean']:z.1f}", f"{case['worst']:z.1f}"


def _downstream() -> _Rows:
    yield "task", "from", "found", "false finds", "flux"
    for task, ways in _result("downstream").items():
        for key, title in {
            "raw": "the raw data",
            "blur": "the best blur",
            "restore": "`restore`",
        }.items():
            found = ways[key]
            flux = f"{found['flux']:.0%}" if "flux" in found else ""
            yield (
                task if key == "raw" else "",
                title,
                f"{found['recall']:.0%}",
                f"{found['false']:.1f}",
                flux,
            )


def _alone() -> _Rows:
    titles = {"w2s": "W2S", "widefield": "FMD's four widefield frames"}
    yield "data", "shipped", "alone", "weights kept", "most change in a mean", "seconds to learn"
    for key, title in (titles | {"one_frame": "one confocal frame"}).items():
        one = _result("own_data")[key]
        scores = (f"{one[name]['psnr']:.2f}" for name in ("shipped", "alone"))
        kept, light = "its own" if one["is_kept"] else "shipped", one["most_light_changed"]
        yield title, *scores, kept, f"{light:.3%}", f"{one['learning_seconds']:.0f}"


def _careamics() -> _Rows:
    result = _result("own_data")["careamics"]
    yield "CAREamics on W2S", "PSNR", "SSIM"
    for key, title in (("n2v", "Noise2Void, from noisy data alone"), ("care", "CARE, from pairs")):
        yield title, f"{result[key]['psnr']:.2f}", f"{result[key]['ssim']:.3f}"


def _slices() -> _Rows:
    yield "method", "PSNR"
    for key, title in (
        ("noisy", "the noisy stack"),
        ("blur2d", "the best 2-D Gaussian blur"),
        ("blur3d", "the best 3-D Gaussian blur"),
        ("shipped", "the shipped model"),
        ("alone", "noisy data alone"),
        ("pairs0", "pairs, `context=0`"),
        ("pairs", "pairs"),
    ):
        yield title, f"{_result('own_data')['slices'][key]:.2f}"


def _flash() -> _Rows:
    frames = "at its peak (true: 100%)", "one frame off (50%)", "two frames off (0%)"
    yield "height, in deviations of the noise", *frames, "peaks in the right frame"
    for height, one in _result("own_data")["flash"].items():
        yield height, *(f"{one[key]:z.0%}" for key in ("kept", "beside", "leaked", "same_frame"))


def _camera() -> _Rows:
    result = _result("restoration")["camera"]
    yield "bicubic", "`best-x2`", "`train --inputs`", "seconds to learn"
    scores = (f"{result[key]:.2f}" for key in ("bicubic", "best-x2", "deepcam"))
    yield *scores, f"{result['learning_seconds']:.0f}"


def _set12() -> _Rows:
    result, sigmas = _result("restoration")["set12"], ("15", "25", "50")
    seconds = _result("restoration")["seconds"]
    yield "method", *(f"noise {sigma}" for sigma in sigmas), "seconds for 512x512"
    for key, title in (("bm3d", "BM3D, told the noise"), ("deepcam", "`denoise`")):
        yield title, *(f"{result[one][key]:.2f}" for one in sigmas), f"{seconds[key]:.2f}"


def _ranges() -> _Rows:
    result = _result("restoration")["ranges"]
    yield tuple(result)
    yield tuple(f"{score:.2f}" for score in result.values())


def _headline_restoring() -> _Rows:
    frames, photos = _result("microscopy"), _result("restoration")
    fmd = {key: frames[key]["fmd"]["all"] for key in ("default", "blur", "bm3d")}
    w2s = {key: frames[key]["w2s"] for key in (*fmd, "pairs")}
    alone = _result("own_data")["w2s"]["alone"]
    yield "real noise", "ours", "the best blur", "BM3D"
    for title, ours, others in (
        ("FMD's microscope frames, with no training", fmd["default"], fmd),
        ("W2S's, with no training", w2s["default"], w2s),
        ("W2S's, learned from noisy frames alone", alone, w2s),
        ("W2S's, learned from pairs", w2s["pairs"], w2s),
    ):
        yield title, *(f"{one['psnr']:.2f}" for one in (ours, others["blur"], others["bm3d"]))
    scores = photos["polyu"]["deepcam"], photos["polyu_bm3d"]["psnr"]
    untrained = photos["polyu_default"]
    yield "PolyU's photographs, with no training", f"{untrained:.2f}", "", f"{scores[1]:.2f}"
    yield "PolyU's, learned from pairs", f"{scores[0]:.2f}", "", f"{scores[1]:.2f}"
    seconds = (f"{frames['seconds'][key]:.2g}" for key in ("default", "blur", "bm3d"))
    yield "seconds for a frame of 512x512, on two cores", *seconds


def _headline_enlarging() -> _Rows:
    seeds, paper = _result("ablation"), published()["deepcam"]
    best = json.loads((PRETRAINED / "scores.json").read_bytes())["best-x2"]["paper"]
    yield (
        "[doubling](docs/reproduction.md), with under 35,000 parameters",
        "Set5 / Set14, by the `paper` protocol",
    )
    yield "the paper's published figure", _pair({name: paper[name]["mean"] for name in _SETS})
    yield "`printed`: the paper as written, but for its errata", _mean_pair(seeds["printed"])
    yield "`paper`: with eight departures from the text", _mean_pair(seeds["paper"])
    yield "`deep`: our extension, also learned layer by layer", _mean_pair(seeds["deep"])
    yield "`best-x2`: trained end to end, on more images", _pair(best)


def _by_row(corner: str, results: dict[str, dict[str, float]]) -> _Rows:
    columns = list({column: None for row in results.values() for column in row})
    yield corner, *columns
    for name, row in results.items():
        values = (row.get(column, "") for column in columns)
        yield name, *(f"{x:.2f}" if isinstance(x, float) else x and f"{x:,}" for x in values)


def _shapes() -> _Rows:
    return _by_row("`restore` on", _result("benchmark")["shapes"])


def _inverse_problems() -> _Rows:
    return _by_row("prior", _result("inverse_problems"))


def _deconvolution() -> _Rows:
    return _by_row("volume", _result("deconvolution")["scores"])


def _deconvolution_mirrored() -> _Rows:
    return _by_row("volume", _result("deconvolution")["mirrored"])


def _deconvolution_speed() -> _Rows:
    return _by_row("program", _result("deconvolution")["speed"])


_TABLES: dict[str, Callable[[], _Rows]] = {
    table.__name__[1:]: table
    for table in (
        *(_systems, _depth, _depth_means, _sizes, _ablation, _thresholds, _sharpness, _models),
        *(_real_inputs, _real_gains, _jpeg),
        *(_upscaling, _denoising, _small_picture, _speed, _log_determinant, _limits),
        *(_race_of_learners, _costs, _sweep, _large_data, _large_training),
        *(
            _microscopy,
            _photographs,
            _scenes,
            _downstream,
            _accelerator,
            _device_work,
            _polyu,
            _camera,
            _set12,
            _ranges,
        ),
        *(
            _shapes,
            _inverse_problems,
            _deconvolution,
            _deconvolution_mirrored,
            _deconvolution_speed,
        ),
        *(_alone, _careamics, _slices, _flash, _headline_restoring, _headline_enlarging),
    )
} | {"set5": lambda: _by_image("Set5"), "set14": lambda: _by_image("Set14")}


def filled(page: str) -> str:
    def table(match: re.Match[str]) -> str:
        header, *rows = _TABLES[match[1]]()
        lines = (" | ".join(map(str, row)) for row in (header, ["---"] * len(header), *rows))
        return f"<!-- table: {match[1]} -->\n" + "".join(f"| {x} |\n" for x in lines)

    return re.sub(r"<!-- table: (\w+) -->\n(?:\|.*\n)*", table, page)


def main(arguments: list[str]) -> None:
    for path in PAGES:
        write_bytes(path, filled(path.read_text("utf-8")).encode())


if __name__ == "__main__":
    app.run(main)
