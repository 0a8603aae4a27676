"""A stage as seen at one moment of a batch."""

from functools import cached_property

import numpy as np

from engine.data.layout import Layout
from engine.fitted.course import Look
from engine.fitted.stage import Stage
from engine.numerics.arrays import Array, Indices, Mask, ratio
from engine.scoring.view import View


class LookView(View):
    """What is still to come is a gap like any other, but its limits and intervals were measured.

    Further gaps change those as they would change the stage's own.
    """

    def __init__(
        self,
        layout: Layout,
        stage: Stage,
        absent: Mask,
        trusted_range: float,
        look: Look,
        usual: "LookView | None",
        groups: Indices,
    ) -> None:
        """`usual` is the view without further gaps, unless this is that one. Features of one tag
        have one number among the `groups`."""
        self._groups = groups
        super().__init__(layout, stage, absent, trusted_range, insist=True)
        self._limits = np.array(self.limits, dtype=float)
        self._variances = np.square(self.outputs.half_widths)
        usual = usual or self
        limits = look.limits * ratio(self._limits, usual._limits, np.nan)
        self.limits = [limit if limit > 0 else None for limit in limits.tolist()]
        lost = np.maximum(self._variances - usual._variances, 0.0)
        self.outputs.half_widths = np.sqrt(look.half_widths**2 + lost).tolist()

    def reconstruct(self, products: Array) -> tuple[Indices, Array, Array]:
        """A tag's parts are put right all together, or each would vouch for the next.

        Its fall, less what so many parts show by chance, is shared among them by their offsets.
        """
        _, falls, offsets = super().reconstruct(products)
        gradient = products[self._gradient]
        for parts, doubts in self._doubts:
            offset = doubts @ gradient[parts]
            fall, sizes = offset @ gradient[parts], offset**2 / np.diag(doubts)
            falls[parts] = max(fall - len(parts) + 1, 1e-3 * fall) * ratio(sizes, sizes.sum())
            offsets[parts] = offset * self.stage.scale.spread[parts]
        return self._judged[(-falls[self._judged]).argsort(kind="stable")], falls, offsets

    @cached_property
    def _doubts(self) -> list[tuple[Indices, Array]]:
        """Each tag's judged parts, and their covariance given all other judged features."""
        covariance, groups = (
            self._monitor.covariance.among(self._judged),
            self._groups[self._judged],
        )
        found = []
        for group in np.flatnonzero(np.bincount(groups) > 1):
            own = np.flatnonzero(groups == group)
            selector = 1.0 * (own[:, None] == np.arange(len(groups)))
            found.append((self._judged[own], np.linalg.inv(covariance.solve(selector)[:, own])))
        return found
