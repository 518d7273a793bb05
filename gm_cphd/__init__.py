"""The CPHD filter with spawning, with the intensity as a Gaussian mixture."""

from gm_cphd.filter import GaussianCPHD
from gm_cphd.inferring import infer, link

__all__ = ["GaussianCPHD", "infer", "link"]
