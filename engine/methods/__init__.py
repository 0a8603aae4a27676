"""One file per method, each a function from `ScaledBlocks` and `FitOptions` to a `Projection`."""

from engine.methods.base import Algorithm
from engine.methods.block_pls import block_pls
from engine.methods.network import network
from engine.methods.path import path
from engine.methods.pca import mbpca, pca
from engine.methods.pls import mbpls, pls
from engine.methods.ridge import ridge

METHODS: dict[str, Algorithm] = {
    "mbpls": mbpls,
    "pls": pls,
    "network": network,
    "block_pls": block_pls,
    "path": path,
    "ridge": ridge,
    "mbpca": mbpca,
    "pca": pca,
}
# These follow the edges themselves, so they fit outputs with different sources together.
FOLLOW_EDGES = ("network", "path")
# These iterate on a working copy of each block, and take many times as long as the others.
BLOCKWISE = ("network", "block_pls", "path")
UNBLOCKED = ("pls", "ridge", "pca")
