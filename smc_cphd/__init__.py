"""The CPHD filter with spawning, with the intensity as weighted particles."""

from smc_cphd.filter import ParticleCPHD

__all__ = ["ParticleCPHD"]
