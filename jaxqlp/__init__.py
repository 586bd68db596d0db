"""Randomized QLP decompositions, A ≈ Q L Pᴴ, as pure JAX functions."""

from importlib import import_module
from types import ModuleType

from jaxqlp import gallery
from jaxqlp._algorithms.cholesky.pivoted_cholesky import pivoted_cholesky
from jaxqlp._algorithms.cholesky.result import PivotedCholesky
from jaxqlp._algorithms.lowrank.lowrank import lowrank
from jaxqlp._algorithms.lowrank.track import track
from jaxqlp._algorithms.pca.pca import pca
from jaxqlp._algorithms.pca.principal_components import PrincipalComponents
from jaxqlp._algorithms.qlp.adaptive_rqlp import AdaptiveQLP, adaptive_rqlp
from jaxqlp._algorithms.qlp.brqlp import brqlp
from jaxqlp._algorithms.qlp.erqlp import erqlp
from jaxqlp._algorithms.qlp.pivoted import CPQR, cpqr, qlp
from jaxqlp._algorithms.qlp.qr import qr
from jaxqlp._algorithms.qlp.rqlp import rqlp
from jaxqlp._algorithms.qlp.stream import Stream
from jaxqlp._algorithms.results.result import QLP
from jaxqlp._algorithms.skeletons.cur import CUR, cur
from jaxqlp._algorithms.skeletons.interpolative import Interpolative, interpolative
from jaxqlp._algorithms.sketching.estimate_error import estimate_error
from jaxqlp._algorithms.solvers.eigsh import Eigenpairs, eigsh
from jaxqlp._algorithms.solvers.svds import SingularTriplets, svds
from jaxqlp._base.calls import public_names as _public_names
from jaxqlp._base.calls.map_by_shape import map_by_shape
from jaxqlp._models.calibration.calibrate import calibrate
from jaxqlp._models.calibration.weight_use import WeightUse
from jaxqlp._models.fitting.compress import compress
from jaxqlp._models.frameworks.containers import decompress
from jaxqlp._models.quantize import quantize
from jaxqlp._models.storage import load, save
from jaxqlp._models.summary import summary
from jaxqlp._models.weights import result_arithmetic as _result_arithmetic
from jaxqlp._models.weights.corrected_weight import CorrectedWeight
from jaxqlp._models.weights.factored import factored, fallbacks
from jaxqlp._models.weights.factored_weight import FactoredWeight
from jaxqlp._models.weights.freezing import freeze_bases
from jaxqlp._models.weights.low_rank import LowRank
from jaxqlp._models.weights.quantized import Quantized
from jaxqlp._operands.centered import centered
from jaxqlp._operands.kinds.kernel_matrix import Kernel
from jaxqlp._operands.kinds.matrix_free import Operator

__version__ = "0.2.0"
__all__ = [
    "CPQR",
    "CUR",
    "QLP",
    "AdaptiveQLP",
    "CorrectedWeight",
    "Eigenpairs",
    "FactoredWeight",
    "Interpolative",
    "Kernel",
    "LowRank",
    "Operator",
    "PivotedCholesky",
    "PrincipalComponents",
    "Quantized",
    "SingularTriplets",
    "Stream",
    "WeightUse",
    "adaptive_rqlp",
    "brqlp",
    "calibrate",
    "centered",
    "compress",
    "cpqr",
    "cur",
    "decompress",
    "eigsh",
    "erqlp",
    "estimate_error",
    "factored",
    "fallbacks",
    "freeze_bases",
    "gallery",
    "interpolative",
    "load",
    "lowrank",
    "map_by_shape",
    "pca",
    "pivoted_cholesky",
    "qlp",
    "qr",
    "quantize",
    "rqlp",
    "save",
    "summary",
    "svds",
    "track",
]
_result_arithmetic.give_arithmetic(globals()[name] for name in __all__)
_public_names.publish(import_module(__name__))
_public_names.restore_old_modules(import_module(__name__))


def __getattr__(name: str) -> ModuleType:
    """Load the Flax, Optax and scikit-learn integrations on first use."""
    if name in ("nnx", "optax", "sklearn"):
        return import_module(f"jaxqlp.{name}")
    raise AttributeError(f"module 'jaxqlp' has no attribute {name!r}")
