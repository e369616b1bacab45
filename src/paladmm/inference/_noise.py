"""How much each reading counts: its sensor's noise, and whether it is wild."""

import numpy as np
import scipy.ndimage

_MOST_WILD = 0.15  # of the readings
_LEAST_ERROR = 4.5  # of a wild reading, in deviations
_MOST_RETURNS = 4  # times that a reading is set aside before it stays so
_LEAST_SPARE = 6  # readings beyond those that fix the unknowns, from which a wild one can be told
_UNCHECKED = 0.05  # of its error in its residual, below which no other reading checks one
_MAD_TO_DEVIATION = 1.4826


class ReadingWeights:
    """The weights w on the residuals. `sensors` numbers those whose noise is found apart."""

    def __init__(self, sensors: np.ndarray, knows_noise: bool, has_heavy_tails: bool) -> None:
        self._has_heavy_tails = has_heavy_tails
        self._sensors, self._knows_noise = sensors, knows_noise
        self.logs = np.zeros(sensors.max() + 1)  # of each sensor's factor
        self.is_wild = np.zeros(len(sensors), bool)
        self.is_explained = np.zeros(len(sensors), bool)  # a sharp feature of x explains it
        self.is_unchecked = np.zeros(len(sensors), bool)  # it alone decides a feature of x
        self._times = np.zeros(len(sensors), int)

    @property
    def factors(self) -> np.ndarray:
        return np.exp(self.logs)[self._sensors]

    @property
    def values(self) -> np.ndarray:
        return self.factors * ~self.is_wild

    def balancing(self, residual: np.ndarray, leverage: np.ndarray, scale: float) -> np.ndarray:
        """Returns the change in `logs` that gives each sensor the noise that its residuals show."""
        weights = self.values
        misfits = np.bincount(self._sensors, (weights * residual / scale) ** 2)
        spare = np.bincount(self._sensors, (weights > 0) - weights**2 * leverage).clip(0)
        # A log-normal prior on each factor keeps x from fitting one sensor exactly.
        pull = self.logs
        change = np.log((spare + 1 - pull.clip(max=0)) / (misfits + 1 + pull.clip(min=0))) / 2
        return change - change[self._sensors].mean()

    def find_wild(
        self, residual: np.ndarray, leverage: np.ndarray, least_scale: float, is_cautious: bool
    ) -> bool:
        """Marks readings that the others predict far from their value. Returns whether any changed.

        A wild reading drags its neighbours' fit along, so only the worst are added at a time.
        If it `is_cautious`, it asks more of a reading that may show a sharp feature of x.
        """
        # The share of a reading's error that the fit leaves in its residual, were it included.
        leverage = self.factors**2 * leverage
        shown = np.where(self.is_wild, 1 / (1 + leverage), (1 - leverage).clip(1e-9))
        missed = np.abs(self.factors * residual) / np.where(self.is_wild, 1, shown)
        errors, sensors = missed * shown**0.5, self._sensors
        spare = np.bincount(sensors, shown * ~self.is_wild)[sensors]
        medians = np.asarray(scipy.ndimage.median(errors, sensors + 1, range(1, sensors.max() + 2)))
        usual = (_MAD_TO_DEVIATION * medians[sensors]).clip(least_scale)
        # Past all that Gaussian noise gives in so many readings, with room for the median's error.
        limit = max(_LEAST_ERROR, (2 * np.log(len(errors))) ** 0.5 + 1.5) * (1 + 4 / spare.clip(1))
        # Uneven noise has longer tails than its median shows, and the mean square of the rest does.
        is_usual = errors <= limit * usual
        squares = np.bincount(sensors, is_usual * errors**2) / np.bincount(sensors, is_usual).clip(
            1
        )
        usual = np.maximum(usual, np.sqrt(squares)[sensors])
        # A reading that is most of its own prediction is checked only by extrapolation.
        support = np.where(self.is_wild | (not is_cautious), 1, np.sqrt(np.minimum(1, 2 * shown)))
        is_far = (support * errors > limit * usual) & (missed > _LEAST_ERROR * self._knows_noise)
        is_far &= (spare >= _LEAST_SPARE) | self.is_wild.any()
        is_alone = (shown < _UNCHECKED) & (missed > 2 * _LEAST_ERROR * usual) & ~self.is_wild
        # Only heavy tails can fit a wild reading so closely that its own error shows nothing.
        is_alone &= self._has_heavy_tails | (errors > limit * usual) & (spare >= _LEAST_SPARE)
        self.is_unchecked = is_alone & (is_alone.sum() <= 2)  # more show that none are to spare
        worst = errors[is_far & ~self.is_wild].max(initial=0)
        is_wild = is_far & (self.is_wild | (errors > 0.7 * worst)) | (self._times >= _MOST_RETURNS)
        is_wild &= ~self.is_explained
        if is_wild.mean() > _MOST_WILD:
            return False
        self._times += is_wild & ~self.is_wild
        changed, self.is_wild = bool((is_wild != self.is_wild).any()), is_wild
        return changed
