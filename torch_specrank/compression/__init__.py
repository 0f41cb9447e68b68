"""Factoring a trained model, each layer at the rank that the model's output asks of it."""

from .report import CompressionReport, LayerReport
from .run import compress

__all__ = ["CompressionReport", "LayerReport", "compress"]
