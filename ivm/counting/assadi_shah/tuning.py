"""A user's options as the algorithms need them, and the bound that those options leave."""

from collections.abc import Mapping
from dataclasses import dataclass

from ivm.counting.assadi_shah import dense
from ivm.counting.assadi_shah.parameters import PAPER_LIMIT, STRASSEN_OMEGA, Parameters, solve
from ivm.counting.assadi_shah.thresholds import (
    NO_BOUND,
    Thresholds,
    WarmUpSizes,
    thresholds_for,
    warm_up_sizes_for,
)
from ivm.counting.protocol import Settings

#: The cutoff for an ω of 2.5 or more. Whoever asks for that wants the recursion to run at sizes that fit.
SMALL_CUTOFF = 4


@dataclass(frozen=True)
class Tuning:
    parameters: Parameters
    #: The thresholds that do not follow m.
    fixed: Mapping[str, int]
    #: The smallest side at which a dense product recurses, or None if it never does.
    cutoff: int | None

    @classmethod
    def of(cls, settings: Settings) -> "Tuning":
        parameters = solve(settings.omega, settings.epsilon, settings.phase_exponent)
        usual = dense.CUTOFF if parameters.omega < PAPER_LIMIT else SMALL_CUTOFF
        cutoff = None if settings.multiplication == "classical" else settings.strassen_cutoff or usual
        return cls(parameters, dict(settings.thresholds), cutoff)

    def thresholds(self, m: int) -> Thresholds:
        return thresholds_for(m, self.parameters, self.fixed)

    def warm_up_sizes(self, m: int) -> WarmUpSizes:
        return warm_up_sizes_for(m, self.parameters, self.fixed)

    def describe(self, epsilon: float, when: str) -> dict[str, str]:
        """Lines for EXPLAIN, for an algorithm that takes O(m^(2/3−epsilon)) steps."""
        p = self.parameters
        source = "by the paper" if p.by_paper else "by our own argument, which has not been reviewed"
        products = (
            "products included as far as float64 has room for their recursion"
            if self.cutoff and p.omega >= STRASSEN_OMEGA
            else f"given products with ω = {p.omega:.7g}; those used here are slower, and are counted apart"
        )
        method = f"Strassen–Winograd from a side of {self.cutoff:,}" if self.cutoff else "classical"
        return {
            "bound": NO_BOUND
            if self.fixed
            else f"O(m^{2 / 3 - epsilon:.4f}) steps {when}, {source}, {products}",
            "parameters": f"ε = {p.epsilon:.7f}, δ = {p.delta:.7f}, "
            f"ε1 = {p.epsilon1:.7f}, ε2 = {p.epsilon2:.7f}",
            "multiplication": method,
        }
