"""PSNR and SSIM of images in [0, 1]. Channels, if any, are averaged over."""

import math

import numpy as np
import scipy.ndimage

SSIM_WINDOW = 11


def decibels(mean_squared_error: float) -> float:
    return math.inf if mean_squared_error == 0 else -10 * math.log10(mean_squared_error)


def psnr(truth: np.ndarray, estimate: np.ndarray) -> float:
    return decibels(float(np.mean(np.square(truth.astype(np.float64) - estimate))))


def ssim(truth: np.ndarray, estimate: np.ndarray) -> float:
    """Wang, Bovik, Sheikh and Simoncelli (2004): an 11x11 Gaussian window of deviation 1.5."""
    radius = SSIM_WINDOW // 2

    def local_mean(values: np.ndarray) -> np.ndarray:
        blurred = scipy.ndimage.gaussian_filter(values, 1.5, radius=radius, axes=(0, 1))
        return blurred[radius:-radius, radius:-radius]

    x, y = truth.astype(np.float64), estimate.astype(np.float64)
    mean_x, mean_y = local_mean(x), local_mean(y)
    variances = local_mean(x * x + y * y) - mean_x**2 - mean_y**2
    covariance = local_mean(x * y) - mean_x * mean_y
    luminance = (2 * mean_x * mean_y + 0.01**2) / (mean_x**2 + mean_y**2 + 0.01**2)
    structure = (2 * covariance + 0.03**2) / (variances + 0.03**2)
    return float(np.mean(luminance * structure))
