"""Find the rank of a matrix or a stream from its spectral density, and use it."""

from importlib import import_module
from typing import TYPE_CHECKING

from .legacy import paths as _old_paths

if TYPE_CHECKING:
    from .anomalies.detector import AnomalyDetector
    from .compression import compress
    from .density.spectral_density import SpectralDensity, spectral_density
    from .faces.eigenfaces import Eigenfaces
    from .layers.low_rank import LowRankConv2d, LowRankLinear
    from .layers.replacing import to_sequential
    from .layers.saving import load_resized
    from .monitor.monitor import RankMonitor
    from .operators.gram import gram
    from .operators.implicit import Operator
    from .rank.estimate import estimate_rank
    from .rank.result import RankEstimate
    from .rank.svd import randomized_svd
    from .scheduling.scheduler import RankScheduler
    from .streaming.adaptive_rank import AdaptiveRank
    from .streaming.pca import StreamingPCA
    from .video.background import BackgroundSubtractor
    from .video.boxes import find_boxes

__version__ = "0.2.0"
_old_paths.install()

__all__ = [
    "AdaptiveRank",
    "AnomalyDetector",
    "BackgroundSubtractor",
    "Eigenfaces",
    "LowRankConv2d",
    "LowRankLinear",
    "Operator",
    "RankEstimate",
    "RankMonitor",
    "RankScheduler",
    "SpectralDensity",
    "StreamingPCA",
    "compress",
    "estimate_rank",
    "find_boxes",
    "gram",
    "load_resized",
    "randomized_svd",
    "spectral_density",
    "to_sequential",
]

# Names load on first use, so that `specrank --help` doesn't wait for torch.
_HOMES = {
    "AdaptiveRank": "streaming.adaptive_rank",
    "AnomalyDetector": "anomalies.detector",
    "BackgroundSubtractor": "video.background",
    "Eigenfaces": "faces.eigenfaces",
    "LowRankConv2d": "layers.low_rank",
    "LowRankLinear": "layers.low_rank",
    "Operator": "operators.implicit",
    "RankEstimate": "rank.result",
    "RankMonitor": "monitor.monitor",
    "RankScheduler": "scheduling.scheduler",
    "SpectralDensity": "density.spectral_density",
    "StreamingPCA": "streaming.pca",
    "compress": "compression",
    "estimate_rank": "rank.estimate",
    "find_boxes": "video.boxes",
    "gram": "operators.gram",
    "load_resized": "layers.saving",
    "randomized_svd": "rank.svd",
    "spectral_density": "density.spectral_density",
    "to_sequential": "layers.replacing",
}

if not TYPE_CHECKING:  # a type checker would take any misspelt name for one of these

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
