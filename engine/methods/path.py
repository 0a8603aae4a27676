"""The multiblock path algorithm of Wangen and Kowalski (1988). Step numbers are the paper's.

Every block has a score t for its role as predictor and a score u for its role as predictee.
"""

from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np

from engine.methods.base import (
    BlockProjection,
    FitOptions,
    Projection,
    ScaledBlocks,
    Terms,
    iterate,
    spans_of,
)
from engine.numerics.arrays import (
    Array,
    columns_of,
    leading_axis,
    leading_scores,
    leading_sign,
    unit,
)
from engine.numerics.cells import Cells


@dataclass
class _Node:
    """One block while one component is being fitted."""

    cells: Cells
    parents: list["_Node"]
    children: list["_Node"]
    t: Array
    u: Array
    weights: Array  # w, giving t
    predictee_weights: Array  # c, giving u
    parent_weights: Array  # w_T, combining the parents' t and u

    def composite(self) -> Array:
        """The one score that predicts this block."""
        return np.asarray(self.parent_weights @ _scores_of(self.parents))

    def slope(self) -> float:
        """Step 4: the regression of u on the score that predicts it."""
        return _slope(self.u, self.composite())

    def slope_from(self, parent: "_Node") -> float:
        """The part of the slope that comes through one parent's t."""
        position = next(i for i, other in enumerate(self.parents) if other is parent)
        return self.slope() * float(self.parent_weights[position])

    def target(self) -> Array:
        """The one score that this block predicts."""
        if len(self.children) == 1:
            return self.children[0].u
        scores = _scores_of(self.children)
        return np.asarray(unit(scores.dot(self.t)).dot(scores))

    def roles(self) -> tuple[float, float]:
        """Step 5: r and s, the block's weight as predictee and as predictor."""
        if not self.children or not self.parents:
            return float(bool(self.parents)), float(not self.parents)
        if len(self.children) == 1:
            onward = self.children[0].slope()
        else:
            onward = _slope(self.target(), self.t)
        predictee, predictor = unit(np.abs([self.slope(), onward]))
        return float(predictee), float(predictor)


def _scores_of(nodes: list[_Node]) -> Array:
    """The rows of a composite block, T or U. A lone block's t stands for itself."""
    if len(nodes) == 1:
        return nodes[0].t[None]
    return np.array([node.t for node in nodes] + [node.u for node in nodes])


def _slope(of: Array, on: Array) -> float:
    return float(of.dot(on) / size) if (size := on.dot(on)) else 0.0


def path(scaled: ScaledBlocks, options: FitOptions) -> Projection:
    blocks = scaled.known | scaled.pending | scaled.outputs
    cells = {name: Cells(block) for name, block in blocks.items()}
    prediction = _PredictionSteps(scaled)
    explained: dict[str, list[float]] = {name: [] for name in blocks}
    coefficients: dict[tuple[str, str], list[float]] = {edge: [] for edge in scaled.edges}
    convergence = []
    for _ in range(scaled.rank(options.components)):
        nodes = _live_nodes(scaled, cells)
        if not nodes:
            break
        convergence.append(iterate(_cycle, list(nodes.values()), options)[1])
        _orient(list(nodes.values()))
        for source, target in scaled.edges:
            is_live = source in nodes and target in nodes
            coefficient = nodes[target].slope_from(nodes[source]) if is_live else 0.0
            coefficients[source, target].append(coefficient)
        for name, node in nodes.items():
            loadings = node.cells.regress(node.t)  # step 3
            prediction.extend(name, node, loadings, len(convergence))
            predictee, as_predictor = node.roles()  # step 5
            if node.parents:
                node.cells.deflate(
                    predictee * node.slope() * node.composite(), node.predictee_weights
                )
            if node.children:
                node.cells.deflate(as_predictor * node.t, loadings)
        for name in blocks:
            explained[name].append(cells[name].explained)
    fitted = prediction.blocks(blocks)
    return Projection(
        components=len(convergence),
        rotation=np.hstack([fitted[name].rotation for name in scaled.known]),
        terms=prediction.terms(),
        blocks=fitted,
        explained=explained,
        convergence=convergence,
        path_coefficients=coefficients,
    )


def _live_nodes(scaled: ScaledBlocks, cells: dict[str, Cells]) -> dict[str, _Node]:
    """Step 0, left to right, for the blocks with variance left on a way from input to output."""
    parents = {name: [s for s, t in scaled.edges if t == name] for name in cells}
    fed: list[str] = []
    for name in TopologicalSorter(parents).static_order():
        is_fed = name in scaled.known or any(parent in fed for parent in parents[name])
        if is_fed and not cells[name].is_spent:
            fed.append(name)
    nodes: dict[str, _Node] = {}
    for name in reversed(fed):
        children = [node for child, node in nodes.items() if name in parents[child]]
        if not children and name not in scaled.outputs:
            continue
        # The paper starts from the column with the largest variance, which scaling makes a tie.
        # Starting from what the block predicts does not depend on the order of the columns.
        block = cells[name]
        if children:
            weights = leading_axis(block.covary(np.array([child.t for child in children]).T).T)
            scores = block.project(weights)
        else:
            scores = unit(leading_scores(block.values, 1)[:, 0])
            weights = unit(block.covary(scores))
        nodes[name] = _Node(block, [], children, scores, scores, weights, weights, np.ones(1))
        for child in children:
            child.parents.append(nodes[name])
    return dict(reversed(nodes.items()))


def _cycle(nodes: list[_Node]) -> tuple[list[_Node], Array]:
    for node in reversed(nodes):  # step 1, the backward phase
        if node.children:
            node.weights = unit(node.cells.covary(node.target()))
            node.t = node.cells.project(node.weights)
        else:
            node.t = node.u
    for node in nodes:  # step 2, the forward phase
        if not node.parents:
            node.u = node.t
            continue
        scores = _scores_of(node.parents)
        node.parent_weights = unit(scores.dot(node.u)) if len(scores) > 1 else np.ones(1)
        node.predictee_weights = unit(node.cells.covary(node.parent_weights.dot(scores)))
        node.u = node.cells.project(node.predictee_weights)
    # Every block is watched, since a last block of one column never moves.
    return nodes, np.concatenate([w for n in nodes for w in (n.weights, n.predictee_weights)])


def _orient(nodes: list[_Node]) -> None:
    """Fix the sign of the whole component by its last block."""
    sign = leading_sign(nodes[-1].predictee_weights)
    for node in nodes:
        if not node.children:
            node.t, node.weights = node.u, node.predictee_weights
        node.t, node.u = sign * node.t, sign * node.u
        node.weights, node.predictee_weights = sign * node.weights, sign * node.predictee_weights


class _PredictionSteps:
    """The paper's prediction steps, carried out on the known columns' weights, not on a sample."""

    def __init__(self, scaled: ScaledBlocks) -> None:
        self._scaled = scaled
        self._output_spans = spans_of(scaled.outputs)
        self._removed: dict[str, list[tuple[Array, Array]]] = {name: [] for name in scaled.known}
        self._passed: dict[int, tuple[Array, Array]] = {}  # each node's t and û, for its children
        self._components: list[tuple[str, int, Array, Array, Array]] = []
        self._terms: list[tuple[Array, Array, int]] = []
        self._count = 0

    def extend(self, name: str, node: _Node, loadings: Array, step: int) -> None:
        self._count = step
        predictee, as_predictor = node.roles()
        estimate = np.zeros(self._scaled.width)
        if node.parents:
            passed = [self._passed[id(parent)] for parent in node.parents]
            scores = [t for t, _ in passed] + [u for _, u in passed if len(passed) > 1]
            estimate = node.slope() * node.parent_weights @ np.array(scores)
        # Nothing ties the signs of a block's t and u together, and they are about to be added.
        aligned = estimate if node.t @ node.u >= 0 else -estimate
        to_t = blended = aligned
        if name in self._removed:
            to_t = self._scaled.embed(name, node.weights)
            for scores_removed, pattern in self._removed[name]:
                to_t -= scores_removed * (pattern @ node.weights)
            self._removed[name].append((as_predictor * to_t, loadings))
            self._removed[name].append((predictee * estimate, node.predictee_weights))
            blended = predictee * aligned + as_predictor * to_t
        self._passed[id(node)] = (blended, estimate if node.parents else to_t)
        self._components.append((name, step, node.weights, loadings, to_t))
        if name in self._output_spans:
            on_outputs = np.zeros(self._scaled.output_width)
            on_outputs[self._output_spans[name]] = node.predictee_weights
            self._terms.append((estimate, on_outputs, step))

    def terms(self) -> Terms:
        return Terms(
            columns_of([term[0] for term in self._terms], self._scaled.width),
            columns_of([term[1] for term in self._terms], self._scaled.output_width).T,
            np.array([term[2] for term in self._terms], dtype=np.int64),
        )

    def blocks(self, blocks: dict[str, Array]) -> dict[str, BlockProjection]:
        """A block that sat out a component has zeros there."""
        fitted = {
            name: BlockProjection(
                np.zeros((block.shape[1], self._count)),
                np.zeros((block.shape[1], self._count)),
                np.zeros((self._scaled.width, self._count)),
            )
            for name, block in blocks.items()
        }
        for name, step, weights, loadings, rotation in self._components:
            fitted[name].weights[:, step - 1] = weights
            fitted[name].loadings[:, step - 1] = loadings
            fitted[name].rotation[:, step - 1] = rotation
        return fitted
