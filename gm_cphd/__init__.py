"""The CPHD filter with spawning, with the intensity as a Gaussian mixture."""

from gm_cphd.filter import GaussianCPHD

__all__ = ["GaussianCPHD"]
