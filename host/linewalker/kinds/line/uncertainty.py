"""The terms of a line's uncertainty budget, and what `check` and the cover say of them."""

from dataclasses import dataclass

from linewalker.base.events import rounded, span

NOISE, ROUNDING, LAG, ACCURACY, DRIFT, TEMPERATURE, PACK, FRICTION = TERMS = (
    "noise", "rounding and dead band", "lag and skew", "meter accuracy", "sensor drift",
    "temperature", "line pack", "friction drift",
)  # fmt: skip

_SHOWN_SHARE, _MOST_SHOWN = 0.1, 3  # of the variance; and of the terms


@dataclass(frozen=True)
class Budget:
    slow_kg_s: float
    slow_s: float  # over which a slow leak grows to that
    shares: dict[str, float]  # of the variance, that would go with each term; largest first
    advice: str

    def words(self, flow_kg_s: float) -> str:
        largest = [term for term, share in self.shares.items() if share > _SHOWN_SHARE]
        largest = largest[:_MOST_SHOWN] or list(self.shares)[:1]
        slow = f"For a leak that grows over {span(self.slow_s, 2)} it is "
        slow += f"{rounded(self.slow_kg_s, 2)} kg/s."
        slow = slow if self.slow_kg_s < flow_kg_s else "A leak that grows slowly is not found."
        return f"{slow} It is set mostly by {'; '.join(largest)}. What would help: {self.advice}."

    def figures(self) -> dict[str, object]:
        return {
            "smallest_slow_leak_kg_s": self.slow_kg_s,
            "slow_leak_growth_s": self.slow_s,
            "uncertainty_shares": self.shares,
            "would_help_most": self.advice,
        }


def largest_first(shares: dict[str, float]) -> dict[str, float]:
    return {term: float(shares[term]) for term in sorted(shares, key=lambda term: -shares[term])}


def instrument_advice(term: str, noisiest: str, coarsest: str) -> str:
    """What bears on a term that is the instruments' own. Those two are channels' names."""
    return {
        NOISE: f"a quieter sensor than {noisiest}, or more samples of each channel",
        ROUNDING: f"finer rounding, or a narrower dead band, first on {coarsest}",
        LAG: "meters with less damping, stamped by one clock",
        ACCURACY: "meters that are proved over the whole range of flow",
        DRIFT: "steadier meters, or a longer baseline to show that they are steady",
    }[term]
