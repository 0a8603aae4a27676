"""Picks a few tags out of many, each with its own dead time, by forward selection.

Every tag is scanned at every lag against what is still unexplained. The best are fitted, and one is
added while it raises the likelihood by more than the best of so many would by chance. For
`nonlinear`, a term may also be a square or a product, which a tag without any slope needs.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from engine.numerics.arrays import Array, column_squares, ratio
from engine.series.delays import SCANNED_WIDTHS, refined
from engine.series.lags import Design, Lags
from engine.series.target import Target
from engine.series.timeline import Timeline

Term = tuple[Lags, ...]  # the product of one or two tags

_MOST_RESULTS = 1000
_RESULTS_TO_A_TERM = 15
_MOST_TERMS = 16
_MOST_SCANS = 4
_TRIED = 3  # the best terms of a pool, before it is given up
_PEAKS = 12  # the tags that a scan puts forward
# In twice the log likelihood, beyond what the best of all tags and lags gains by chance.
_MARGIN, _PRODUCT_COST = 8.0, 12.0
_STANDARD_ERRORS = 3.0  # over the folds
_WORTHWHILE = 0.03  # with many results, a term must also cut the squared error by this share
_MOST_PARTNERS = 4  # the tags whose products with all others are scanned
_HINT = 15.0  # the same gain on the errors' sizes suggests that a tag is part of a product
_EXACT = 1e-12


@dataclass(frozen=True)
class Selection:
    terms: tuple[Term, ...] = ()
    weights: tuple[float, ...] = ()

    @property
    def design(self) -> Design:
        """Each tag's lags, once."""
        factors = (lags._replace(is_selected=True) for term in self.terms for lags in term)
        return tuple(dict.fromkeys(factors))

    @property
    def curved(self) -> Design:
        return tuple(dict.fromkeys(lags for term in self.terms if term[1:] for lags in term))

    def straightened(self, timeline: Timeline, target: Target) -> Target:
        """Takes the squares and products out of the results, where they would hide the slopes."""
        results = target.results
        for term, weight in zip(self.terms, self.weights, strict=True):
            if term[1:]:
                results = results - weight * timeline.columns(target.rows, term).prod(axis=1)
        return target.with_results(results)


def select_tags(
    timeline: Timeline, target: Target, blocks: list[str], longest: int, is_nonlinear: bool
) -> Selection:
    search = _Search(
        timeline.unreduced(), target.thinned(_MOST_RESULTS).refolded(), blocks, longest
    )
    terms: list[Term] = []
    most = min(_MOST_TERMS, len(search.target) // _RESULTS_TO_A_TERM)
    for _ in range(_MOST_SCANS if most and blocks else 0):
        before, errors = len(terms), search.errors(terms)
        pool: list[Term] = [(lags,) for lags in search.peaks(errors)]
        if is_nonlinear:
            pool += search.products(errors, terms)
        while len(terms) < most and (term := search.best_of(pool, terms)):
            terms.append(term)
        terms = search.revised(terms)
        if len(terms) <= before or len(terms) == most:
            break
    return Selection(tuple(terms), search.weights(terms))


class _Search:
    def __init__(self, timeline: Timeline, target: Target, blocks: list[str], longest: int) -> None:
        self._timeline, self.target, self._blocks, self._longest = timeline, target, blocks, longest
        self._results = target.detrended(target.results)
        tags = timeline.width(tuple(Lags(block, 0, 0) for block in blocks))
        self._by_chance = 2 * np.log(max(tags, 1) * (longest + 1)) + _MARGIN
        self._floor = _EXACT * float(self._results @ self._results) + 1e-300
        self._values = cache(lambda lags: timeline.columns(target.rows, (lags,))[:, 0])
        self._column = cache(self._detrended)
        self._spreads = cache(self._find_spreads)

    def errors(self, terms: list[Term]) -> Array:
        basis = self._basis(terms)
        return np.asarray(self._results - basis @ (self._results @ basis))

    def weights(self, terms: list[Term]) -> tuple[float, ...]:
        """Those of the terms, beside a slope for each of their tags."""
        return tuple(np.linalg.lstsq(self._matrix(terms), self._results)[0][: len(terms)].tolist())

    def peaks(self, errors: Array) -> list[Lags]:
        """The tags whose cross-covariance with the errors peaks highest, each at its peak."""
        found: list[tuple[float, Lags]] = []
        weights, count = self.target.detrended(errors), self._longest + 1
        for block in self._blocks:
            sums = self._timeline.lagged_sums(self.target.rows, weights, block, count)
            widths = [width for width in SCANNED_WIDTHS if width <= count]
            scores = [
                ratio(np.abs(sums[:-width] - sums[width:]), width * self._spreads(block, width))
                for width in widths
            ]
            tops = np.array([each.max(axis=0) for each in scores])
            for tag in np.argsort(-tops.max(axis=0))[:_PEAKS].tolist():
                first = int(scores[best := tops[:, tag].argmax()][:, tag].argmax())
                lags = Lags(block, first, first + widths[best] - 1, tag=tag)
                found.append((float(tops[best, tag]), lags))
        return [lags for _, lags in sorted(found, key=lambda pair: -pair[0])[:_PEAKS]]

    def products(self, errors: Array, terms: list[Term]) -> list[Term]:
        """Squares that explain the errors, and products with a tag that explains their sizes."""
        sizes = np.abs(errors) - np.abs(errors).mean()
        squares, hints = self._square_peaks(np.column_stack([self.target.detrended(errors), sizes]))
        known = [*dict.fromkeys(lags for term in terms for lags in term)]
        hinted = [lags for lags in hints if self._explains(self._values(lags) ** 2, sizes) > _HINT]
        found: list[Term] = [(lags, lags) for lags in [*squares, *known]]
        for lags in [*hinted[:_MOST_PARTNERS], *known][:_MOST_PARTNERS]:
            found += [(lags, other) for other in self.peaks(errors * self._values(lags))[:2]]
        both = [*dict.fromkeys([*hinted, *known])]
        return found + [(one, other) for i, one in enumerate(both) for other in both[:i]]

    def best_of(self, pool: list[Term], terms: list[Term]) -> Term | None:
        """Takes the best term out of the pool, and returns it refined if it pays for itself."""
        basis, errors = self._basis(terms), self.errors(terms)
        if not pool or errors @ errors <= self._floor:
            return None
        for term in sorted(pool, key=partial(self._cost, basis, errors))[:_TRIED]:
            if self._gain(basis, errors, term) > 0.6:  # or no refinement would make up for it
                pool.remove(term)
                if self._gain(basis, errors, better := self._refined(term, basis, errors)) > 1:
                    return better
        return None

    def revised(self, terms: list[Term]) -> list[Term]:
        """Moves each term's lags now that the others are known, and drops what they replace."""
        terms = terms.copy()
        for index in reversed(range(len(terms))):
            term, others = terms[index], terms[:index] + terms[index + 1 :]
            # A product brings its tags' slopes with it, and those may be needed without it.
            slopes: list[Term] = [(lags,) for lags in dict.fromkeys(term) if term[1:]]
            kept = self._if_needed(term, others + slopes)
            kept = kept or [each for slope in slopes for each in self._if_needed(slope, others)]
            terms[index : index + 1] = kept
        return terms

    def _if_needed(self, term: Term, others: list[Term]) -> list[Term]:
        basis, errors = self._basis(others), self.errors(others)
        term = self._refined(term, basis, errors)
        return [term] if self._gain(basis, errors, term) > 1 else []

    def _refined(self, term: Term, basis: Array, errors: Array) -> Term:
        cost = partial(self._cost, basis, errors)
        if len(term) == 1 or term[0] == term[1]:
            one = refined(term[0], lambda lags: cost((lags,) * len(term)), self._longest)
            return (one,) * len(term)
        one = refined(term[0], lambda lags: cost((lags, term[1])), self._longest)
        return one, refined(term[1], lambda lags: cost((one, lags)), self._longest)

    def _cost(self, basis: Array, errors: Array, term: Term) -> float:
        """Minus twice the log likelihood with the term added, and a little for each refinement."""
        column = self._column(term)
        fresh = column @ column - np.square(column @ basis).sum()
        fall = (column @ errors) ** 2 / fresh if fresh > 1e-9 * (column @ column) else 0.0
        count, left = len(errors), max(float(errors @ errors - fall), self._floor)
        # A window is the best of many, so it pays Schwarz's penalty where the rest pay Akaike's.
        windows = sum(lags.width > 1 for lags in {*term})
        others = sum((lags.last > 0) + lags.tapers for lags in {*term})
        return float(count * np.log(left) + np.log(count) * windows + 2 * others)

    def _gain(self, basis: Array, errors: Array, term: Term) -> float:
        """As a multiple of what is needed, in the likelihood and in each part of the history."""
        before = len(errors) * np.log(max(float(errors @ errors), self._floor))
        column = self._column(term) - basis @ (self._column(term) @ basis)
        left = errors - column * ratio(column @ errors, column @ column)
        # Autocorrelated errors make chance go further.
        kept = np.prod([ratio(each[1:] @ each[:-1], each @ each) for each in (left, column)])
        kept = np.clip(kept, 0, 0.95)
        by_chance = self._by_chance + _PRODUCT_COST * (len(term) - 1)
        needed = max(by_chance * (1 + kept) / (1 - kept), _WORTHWHILE * len(errors))
        # A few outliers, or one upset, can raise the likelihood but do not show in most folds.
        by_fold = partial(np.bincount, self.target.folds)
        each = by_fold(column * errors)
        if term[1:] == term[:1]:  # a true square is far larger in some folds than in others
            each = ratio(each, np.sqrt(by_fold(column**2) * by_fold(errors**2)))
        consistency = ratio(abs(each.mean()) * (len(each) - 1) ** 0.5, each.std(), np.inf)
        gain = before - self._cost(basis, errors, term)
        return float(min(gain / needed, consistency / _STANDARD_ERRORS))

    def _square_peaks(self, weights: Array) -> Iterator[list[Lags]]:
        """For each column of weights, the tags whose squares covary with it most."""
        rows, count = self.target.rows, self._longest + 1
        sums = {b: self._timeline.lagged_squares(rows, weights, b, count) for b in self._blocks}
        for index in range(weights.shape[1]):
            found = []
            for block, of_block in sums.items():
                squares = self._timeline.columns(rows, (Lags(block, 0, 0),)) ** 2
                scores = ratio(np.abs(of_block[..., index]), squares.std(axis=0))
                for tag, lag in enumerate(scores.argmax(axis=0).tolist()):
                    found.append((-scores[lag, tag], Lags(block, lag, lag, tag=tag)))
            yield [lags for _, lags in sorted(found)[: _PEAKS // 2]]

    def _explains(self, column: Array, target: Array) -> float:
        column = column - column.mean()
        return float(
            len(target) * ratio((column @ target) ** 2, (column @ column) * (target @ target))
        )

    def _find_spreads(self, block: str, width: int) -> Array:
        columns = self._timeline.columns(self.target.rows, (Lags(block, 0, width - 1),))
        return np.sqrt(column_squares(self.target.detrended(columns)))

    def _detrended(self, term: Term) -> Array:
        return self.target.detrended(np.prod([self._values(lags) for lags in term], axis=0))

    def _matrix(self, terms: list[Term]) -> Array:
        every = dict.fromkeys([*terms, *((lags,) for term in terms for lags in term)])
        return np.array([*map(self._column, every)]).reshape(len(every), len(self._results)).T

    def _basis(self, terms: list[Term]) -> Array:
        directions, sizes, _ = np.linalg.svd(self._matrix(terms), full_matrices=False)
        return np.asarray(directions[:, sizes > 1e-8 * sizes.max(initial=0)])
