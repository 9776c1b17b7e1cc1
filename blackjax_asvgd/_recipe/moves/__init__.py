"""The compiled moves of a cloud: ASVGD, HMC and the other samplers."""
