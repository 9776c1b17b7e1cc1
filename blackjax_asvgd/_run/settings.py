"""The user's choices."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """What decides the result, apart from the target. See ``sample`` for meanings."""

    seed: list[int]
    method: str = "asvgd"
    num_particles: int = 0  # until the model is known
    num_chains: int = 4  # as ArviZ's diagnostics expect
    num_steps: int | None = None
    step_size: float | None = None
    refresh: bool = True
    reparameterize: bool = True
    record_every: int | None = None
    friction: float = 1.0
    mass: float = 1.0
    search_effort: float = 1.0
    relabel: bool = False
    log_evidence: bool = False
    min_ess: float = 0.0

    @property
    def num_draws(self) -> int:
        return self.num_chains * self.num_particles
