"""Regression in a network of blocks, after Höskuldsson and Svinning (2006).

A link joins a known block to an output block that it has a path to. Each step finds one weight
vector per known block, such that the loadings that arrive at the outputs are as large as possible.
"""

from dataclasses import replace

import numpy as np

from engine.methods.base import (
    Convergence,
    FitOptions,
    Projection,
    ScaledBlocks,
    Terms,
    iterate,
    spans_of,
)
from engine.methods.blockwise import BlockState, RunningRegression
from engine.numerics.arrays import (
    NEGLIGIBLE,
    Array,
    Mask,
    column_squares,
    leading_axis,
    ratio,
    sum_of_squares,
    unit,
    zero_filled,
)
from engine.numerics.cells import Cells

Link = tuple[str, str]


def minimal_requirement(residual: Array, rows: int, dimension: int) -> Array:
    """Criterion (3): what a link's score number `dimension` must explain to be worth keeping.

    `residual` is the sum of squares that it leaves. The mean counts as one more dimension, which
    is how the paper's Tables I to III were computed.
    """
    used = dimension + 1
    return ratio(residual * (2 * rows - 1) / (rows + used), rows - used, otherwise=np.inf)


def network(scaled: ScaledBlocks, options: FitOptions) -> Projection:
    if not scaled.outputs:
        return _without_outputs(scaled, options)
    routes = _Routes(scaled)
    screened = np.zeros(scaled.width, dtype=bool)
    if options.network.screen_variables:
        scaled, screened = _screen(scaled, routes.links)
    tracks = {name: BlockState(scaled, name) for name in scaled.known}
    residuals = {name: Cells(block) for name, block in scaled.outputs.items()}
    regressions = {
        name: RunningRegression(Cells(block), scaled.width)
        for name, block in scaled.outputs.items()
    }
    dimensions = dict.fromkeys(routes.links, 0)
    links, convergence = routes.links, []
    for step in range(1, min(options.components, scaled.row_count - 1) + 1):
        arriving = routes.covariances(links, tracks, residuals)
        weights, outcome, links = _settle(
            arriving, tracks, residuals, scaled.row_count, step, options
        )
        if not links:
            break
        convergence.append(outcome)
        scores = {name: tracks[name].take(w) for name, w in weights.items()}
        # Section 5: the outputs lose this step's scores, and are finally regressed on all.
        adjustments = {name: RunningRegression(y, scaled.width) for name, y in residuals.items()}
        for source, output in links:
            dimensions[source, output] = step
            adjustments[output].add(scores[source])
            regressions[output].add(scores[source])
    blocks = {name: track.result() for name, track in tracks.items()}
    return Projection(
        components=len(convergence),
        rotation=np.hstack([block.rotation for block in blocks.values()]),
        terms=_joined({name: r.terms() for name, r in regressions.items()}, scaled),
        blocks=blocks,
        explained={name: track.explained for name, track in tracks.items()},
        convergence=convergence,
        link_dimensions=dimensions,
        screened=np.flatnonzero(screened),
    )


class _Routes:
    """Carries an output back to a known block through the blocks not yet measured (section 9).

    Each of those multiplies by X X' / (n - 1). They are never deflated: they are fixed channels for
    what is left of the output. A measured block on the way passes it on unchanged.
    """

    def __init__(self, scaled: ScaledBlocks) -> None:
        self._scaled = scaled
        unmeasured = scaled.pending | scaled.outputs
        feeding = {source for source, _ in scaled.edges}
        self._channels = {name: Cells(b) for name, b in unmeasured.items() if name in feeding}
        self._next: dict[str, list[str]] = {}
        self._outputs: dict[str, set[str]] = {}
        self.links = [
            (source, output)
            for source in scaled.known
            for output in scaled.outputs
            if output in self._reached(source)
        ]

    def covariances(
        self, links: list[Link], tracks: dict[str, BlockState], residuals: dict[str, Cells]
    ) -> dict[Link, Array]:
        """X'Y along each link that still carries any."""
        carried: dict[Link, Array] = {}
        freedom = self._scaled.row_count - 1

        def arriving(block: str, output: str) -> Array:
            total = np.zeros_like(residuals[output].values)
            for via in self._unmeasured_after(block):
                if via == output:
                    total += residuals[output].values
                elif output in self._reached(via):
                    if (via, output) not in carried:
                        channel = self._channels[via]
                        loadings = channel.covary(arriving(via, output))
                        carried[via, output] = channel.values @ loadings / freedom
                    total += carried[via, output]
            return total

        found = {}
        for source, output in links:
            if not tracks[source].is_spent and not residuals[output].is_spent:
                block, target = tracks[source].cells, arriving(source, output)
                covariance = block.covary(target)
                bound = block.squares * sum_of_squares(target)
                if sum_of_squares(covariance) > NEGLIGIBLE**2 * bound:
                    found[source, output] = covariance
        return found

    def _unmeasured_after(self, block: str) -> list[str]:
        if block not in self._next:
            found: set[str] = set()
            for child in (target for source, target in self._scaled.edges if source == block):
                found.update(
                    self._unmeasured_after(child) if child in self._scaled.known else [child]
                )
            self._next[block] = sorted(found)
        return self._next[block]

    def _reached(self, block: str) -> set[str]:
        if block not in self._outputs:
            following = self._unmeasured_after(block)
            self._outputs[block] = set(following).union(*map(self._reached, following))
        return self._outputs[block]


def _settle(
    arriving: dict[Link, Array],
    tracks: dict[str, BlockState],
    residuals: dict[str, Cells],
    rows: int,
    step: int,
    options: FitOptions,
) -> tuple[dict[str, Array], Convergence, list[Link]]:
    """Section 6: find weights, close the links that fail criterion (3), and find them again."""
    while arriving:
        weights, convergence = _maximise_loadings(arriving, options)
        if not options.network.close_links:
            return weights, convergence, list(arriving)
        scores = np.array([tracks[name].cells.project(w) for name, w in weights.items()]).T
        of_outputs = {
            output: dict(zip(weights, _merit(scores, residuals[output], rows, step), strict=True))
            for output in {output for _, output in arriving}
        }
        merits = {(source, output): of_outputs[output][source] for source, output in arriving}
        kept = [link for link, merit in merits.items() if merit > 1]
        if not kept and options.is_fixed:  # the count was asked for, so one link must stay
            kept = [max(merits, key=merits.__getitem__)]
        if len(kept) == len(arriving):
            return weights, convergence, kept
        arriving = {link: arriving[link] for link in kept}
    return {}, Convergence(0, True), []


def _merit(scores: Array, output: Cells, rows: int, dimension: int) -> Array:
    """For each score, its best variation (4) over requirement (5) among the output's columns."""
    totals = column_squares(output.values)[:, None]
    variation = np.minimum(ratio((output.values.T @ scores) ** 2, column_squares(scores)), totals)
    required = minimal_requirement(totals - variation, rows, dimension)
    return np.asarray(ratio(variation, required + NEGLIGIBLE * totals).max(axis=0))


def _maximise_loadings(
    arriving: dict[Link, Array], options: FitOptions
) -> tuple[dict[str, Array], Convergence]:
    """Solve G w = (λ1 w1, ..., λL wL) of section 5, where G = S S' and S holds each link's X'Y."""
    inputs = spans_of({source: s.T for (source, _), s in arriving.items()})
    outputs = spans_of({output: s for (_, output), s in arriving.items()})
    stacked = np.zeros([max(span.stop for span in spans.values()) for spans in (inputs, outputs)])
    for (source, output), covariance in arriving.items():
        stacked[inputs[source], outputs[output]] = covariance
    starts = np.array([span.start for span in inputs.values()])
    widths = np.array([span.stop - span.start for span in inputs.values()])

    def step(weights: Array) -> tuple[Array, Array]:
        raw = stacked.dot(weights.dot(stacked))
        lengths = np.sqrt(np.add.reduceat(raw * raw, starts))
        weights = raw / np.maximum(lengths, 1e-300).repeat(widths)
        return weights, weights

    # The paper's start leaves each block's sign open; make them all pull the same way.
    together = leading_axis(stacked.T)
    alone = [(leading_axis(stacked[span].T), together[span]) for span in inputs.values()]
    start = np.concatenate([axis if axis @ joint >= 0 else -axis for axis, joint in alone])
    weights, convergence = iterate(step, start, options)
    return {name: unit(weights[span]) for name, span in inputs.items()}, convergence


def _screen(scaled: ScaledBlocks, links: list[Link]) -> tuple[ScaledBlocks, Mask]:
    """Blank the columns that, alone, fail criterion (3) for every output they lead to."""
    useful = {name: np.zeros(b.shape[1], dtype=bool) for name, b in scaled.known.items()}
    for source, output in links:
        columns = zero_filled(scaled.known[source])
        useful[source] |= _merit(columns, Cells(scaled.outputs[output]), scaled.row_count, 1) > 1
    known = {name: np.where(useful[name], block, 0.0) for name, block in scaled.known.items()}
    return replace(scaled, known=known, kernels={}), ~np.concatenate(list(useful.values()))


def _joined(terms: dict[str, Terms], scaled: ScaledBlocks) -> Terms:
    """Each output block's terms, with zero loadings on the other outputs."""
    loadings = []
    for part, span in zip(terms.values(), spans_of(scaled.outputs).values(), strict=True):
        loadings.append(np.zeros((len(part.steps), scaled.output_width)))
        loadings[-1][:, span] = part.loadings
    return Terms(
        np.hstack([part.rotation for part in terms.values()]),
        np.vstack(loadings),
        np.concatenate([part.steps for part in terms.values()]),
    )


def _without_outputs(scaled: ScaledBlocks, options: FitOptions) -> Projection:
    """Equation (2) and section 7: the blocks and their union take the place of the outputs."""
    whole = {"(all blocks)": np.hstack(list(scaled.known.values()))}
    if options.network.without_outputs == "whole_to_blocks":
        known, outputs = whole, scaled.known
    else:
        known, outputs = scaled.known, whole
    edges = [(source, target) for source in known for target in outputs]
    found = network(ScaledBlocks(known, {}, outputs, edges, scaled.row_count), options)
    return replace(found, terms=replace(found.terms, loadings=found.terms.loadings[:, :0]))
