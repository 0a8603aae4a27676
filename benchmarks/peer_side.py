"""Runs in the environment of ikpls, process-improve and scikit-learn, and answers `Peer`."""

import io
import pickle
import sys
import warnings

import numpy as np
import pandas as pd
from ikpls.fast_cross_validation.numpy import PLS as FastCrossValidation  # noqa: N811
from ikpls.numpy import PLS
from process_improve.multivariate.methods import MBPLS
from sklearn.cross_decomposition import PLSRegression
from threadpoolctl import threadpool_limits

from benchmarks.measuring import timer


class Libraries:
    def load(self, table: pd.DataFrame, spec: dict, components: int) -> None:
        self.components, self.spec = components, spec
        self.blocks = self._blocks(table)
        outputs = [b["columns"] for b in spec["blocks"] if b.get("role") == "output"]
        self.outputs = table[np.concatenate(outputs)]
        self.x = np.ascontiguousarray(np.hstack(list(self.blocks.values())))
        self.y = np.ascontiguousarray(self.outputs)

    def ikpls_fit(self, algorithm: int, threads: int) -> float:
        with threadpool_limits(threads):
            return timer(lambda: PLS(algorithm).fit(self.x, self.y, self.components))()

    def ikpls_cross_validation(self, algorithm: int, threads: int, jobs: int) -> float:
        def squared_errors(observed: np.ndarray, predicted: np.ndarray) -> np.ndarray:
            return ((predicted - observed) ** 2).sum(axis=1)

        folds = np.arange(len(self.x)) * 10 // len(self.x)
        arguments = self.x, self.y, self.components, folds, squared_errors
        validate = FastCrossValidation(algorithm).cross_validate
        with threadpool_limits(threads):
            return timer(lambda: validate(*arguments, n_jobs=jobs, verbose=0))()

    def scikit_learn_fit(self) -> float:
        return timer(lambda: PLSRegression(self.components).fit(self.x, self.y))()

    def process_improve_fit(self) -> float:
        self.model = MBPLS(self.components)
        return timer(lambda: self.model.fit(self.blocks, self.outputs))()

    def process_improve_diagnose(self, repeats: int) -> float:
        sample = {name: block[:1] for name, block in self.blocks.items()}
        return timer(lambda: self.model.diagnose(sample), repeats)()

    def process_improve_flags(self, table: pd.DataFrame) -> np.ndarray:
        """T² or SPE over its 99% limit. Its SPE is a root, and comes by block."""
        model, diagnosis = self.model, self.model.diagnose(self._blocks(table))
        spe = np.linalg.norm(list(diagnosis.block_spe.values()), axis=0)
        t2 = np.asarray(diagnosis.hotellings_t2)
        return (t2 > model.hotellings_t2_limit(0.99)) | (spe > model.super_spe_limit(0.99))

    def _blocks(self, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
        inputs = (b for b in self.spec["blocks"] if b.get("role") != "output")
        return {block["name"]: table[block["columns"]] for block in inputs}


def main() -> None:
    warnings.simplefilter("ignore")
    libraries, answers = Libraries(), sys.stdout.buffer
    sys.stdout = io.StringIO()  # ikpls prints whatever `verbose` says
    while sys.stdin.buffer.peek(1):
        function, arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(getattr(libraries, function)(*arguments), answers)
        answers.flush()


if __name__ == "__main__":
    main()
