"""The FIR basis: a range of lags that shares one weight for each column of a block, or one tag."""

from typing import NamedTuple

from engine.fitted.series import Window

# An exponential decay is a mixture of moving averages whose widths have a gamma distribution of
# shape 2. These are its 1/6, 1/2 and 5/6 quantiles, as shares of the last.
_TAPER = (0.226, 0.519, 1.0)


class Lags(NamedTuple):
    block: str
    first: int
    last: int
    tapers: bool = False  # whether older lags count less, as in the outflow of a mixed vessel
    tag: int | None = None  # its place in the block, if the lags are those of a single tag
    is_selected: bool = False  # it has proved itself alone, so ridge regression shrinks it less

    @property
    def width(self) -> int:
        return self.last - self.first + 1

    @property
    def delay(self) -> int:
        """The dead time: the first lag if the weights taper, and otherwise the middle one."""
        return self.first if self.tapers else (self.first + self.last) // 2

    @property
    def windows(self) -> list[Window]:
        """The weights apply to the mean of these windows."""
        shares = _TAPER if self.tapers else (1.0,)
        widths = [max(round(share * self.width), 1) for share in shares]
        return [Window(self.block, self.first, self.first + width - 1) for width in widths]

    def at(self, first: int, last: int) -> "Lags":
        """The same columns, evenly weighted over other lags."""
        return Lags(self.block, first, last, tag=self.tag)

    def overlaps(self, other: "Lags") -> bool:
        return self.first <= other.last and other.first <= self.last


Design = tuple[Lags, ...]  # side by side, they give a regression its columns
