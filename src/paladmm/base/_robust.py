"""What the outlier detectors share: the size of noise that has outliers in it, and their limit."""

from torch import Tensor

MEDIAN_OF_ABS_NORMAL = 0.6745
MOST_OUTLIERS = 0.2  # of the readings; more are a wrong model or a wrong file


def robust_deviation(residuals: Tensor) -> Tensor:
    """Returns the deviation of Gaussian noise about 0, from the median size along the last axis.

    NaN values do not count. The result is on the CPU, as CUDA has no deterministic median.

    >>> import torch
    >>> round(robust_deviation(torch.tensor([0.2, -0.6745, 9999.0, torch.nan])).item(), 3)
    1.0
    """
    return residuals.abs().cpu().nanmedian(-1).values / MEDIAN_OF_ABS_NORMAL
