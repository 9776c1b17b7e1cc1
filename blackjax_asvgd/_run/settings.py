"""The user's choices."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """What decides the result, apart from the target. See ``sample`` for meanings."""

    seed: list[int]
    method: str
    num_particles: int
    num_chains: int
    num_steps: int | None
    step_size: float | None
    refresh: bool
    reparameterize: bool
    record_every: int | None
    friction: float
    mass: float
    search_effort: float
    log_evidence: bool
    min_ess: float  # 0 if none was asked for

    @property
    def num_draws(self) -> int:
        return self.num_chains * self.num_particles
