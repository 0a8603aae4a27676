"""Some of a block's lags, which share one weight for each column."""

from typing import NamedTuple

from engine.fitted.series import Window

# An exponential decay is a mixture of even windows whose widths have a gamma distribution of shape
# 2. These are its sixth, half and five-sixths quantiles, as shares of the last.
_TAPER = (0.226, 0.519, 1.0)


class Lags(NamedTuple):
    block: str
    first: int
    last: int
    tapers: bool = False  # as a vessel's outflow does: the older a lag, the less it counts

    @property
    def width(self) -> int:
        return self.last - self.first + 1

    @property
    def delay(self) -> int:
        """Where they count most."""
        return self.first if self.tapers else (self.first + self.last) // 2

    @property
    def windows(self) -> list[Window]:
        """The mean of these is what the weights apply to."""
        widths = (
            [max(round(share * self.width), 1) for share in _TAPER] if self.tapers else [self.width]
        )
        return [Window(self.block, self.first, self.first + width - 1) for width in widths]

    def overlaps(self, other: "Lags") -> bool:
        return self.first <= other.last and other.first <= self.last


Design = tuple[Lags, ...]  # side by side, they give a regression its columns
