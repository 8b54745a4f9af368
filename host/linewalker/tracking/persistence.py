"""Confirms a condition that lasts, and clears one that has been away."""

from dataclasses import dataclass


@dataclass
class Persistence:
    confirm_s: float
    clear_s: float
    is_on: bool = False
    since_s: float | None = None  # from which the condition has differed from `is_on`
    changed_s: float = 0.0  # when what was last confirmed or cleared began

    def take(self, t_s: float, holds: bool) -> bool:
        """Returns `is_on`."""
        if holds == self.is_on:
            self.since_s = None
            return self.is_on
        self.since_s = t_s if self.since_s is None else self.since_s
        if t_s - self.since_s >= (self.confirm_s if holds else self.clear_s) - 1e-9:
            self.is_on, self.changed_s, self.since_s = holds, self.since_s, None
        return self.is_on
