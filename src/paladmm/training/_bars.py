"""Progress bars for the work outside Lightning's own loops."""

from pytorch_lightning.utilities import rank_zero_only
from tqdm import tqdm


def progress_bar(title: str, total: int, unit: str, is_shown: bool) -> tqdm:
    """Returns a bar that leaves no trace. Only the first rank shows it."""
    is_shown = is_shown and getattr(rank_zero_only, "rank", 0) == 0
    return tqdm(desc=title, total=total, unit=unit, disable=not is_shown, leave=False)
