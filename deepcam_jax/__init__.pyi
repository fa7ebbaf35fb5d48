from . import inverse as inverse
from .deconvolution.tiles import deconvolve as deconvolve
from .errors import InputError as InputError
from .evaluation.scores import evaluate as evaluate
from .inference.feature_maps import features as features
from .inference.upscaling import restore as restore
from .inference.upscaling import upscale as upscale
from .inverse import denoise as denoise
from .jobs.functions import deconvolve_file as deconvolve_file
from .jobs.functions import restore_file as restore_file
from .jobs.functions import upscale_file as upscale_file
from .model.file import save as save
from .model.forward import apply as apply
from .model.parameters import Model as Model
from .model.shipped import load as load
from .recipes.presets import finetune_preset as finetune_preset
from .recipes.presets import preset as preset
from .recipes.recipe import FinetuneRecipe as FinetuneRecipe
from .recipes.recipe import Recipe as Recipe
from .runs.sweeping import sweep as sweep
from .runs.training import finetune as finetune
from .runs.training import learn as learn

__version__: str
