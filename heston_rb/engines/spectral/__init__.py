"""The spectral engine: any contract at any parameters, with numpy and scipy and no offline phase.

A price is rough in the spot but smooth in the variance. So a dozen collocation points in the
variance suffice, and the equation becomes a small block-banded system over the spot.
docs/spectral.md describes the method.
"""
