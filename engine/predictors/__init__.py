"""One file for each predictor, all with the interface `Predictor`; and the bias update."""

from engine.data.layout import Layout
from engine.fitted.parameters import Parameters, Submodel
from engine.predictors.base import Predictor
from engine.predictors.fir import FirPredictor

# A submodel is run by the first that `serves` it.
PREDICTORS: list[type[Predictor]] = [FirPredictor, Predictor]


def predictor_of(parameters: Parameters, submodel: Submodel, layout: Layout) -> Predictor:
    return next(kind for kind in PREDICTORS if kind.serves(submodel))(parameters, submodel, layout)
