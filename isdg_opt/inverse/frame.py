"""Temporary names."""

from isdg_opt.inverse.embedding import Block as Piece
from isdg_opt.inverse.embedding import Embedding as Frame

__all__ = ["Frame", "Piece"]
