"""A [[node]] table: one board, and how the host reaches it."""

from typing import Annotated, Literal

from pydantic import Field

from linewalker.tables import Duration, Name, Table, one_of, si


class Node(Table):
    name: Name = "node"
    unit: Annotated[int, Field(ge=1, le=247, strict=True)] = 1
    baud: Annotated[int, Field(ge=1200, le=1_000_000, strict=True)] = 115200
    parity: Annotated[str, one_of("none", "even", "odd")] = "none"
    stop_bits: Literal[1, 2] = 1
    engine: Annotated[str, one_of("fixed", "float")] = "fixed"
    rate: Annotated[float, si("Hz"), Field(ge=0.01, le=20000)] = 1000.0
    block: Duration = 0.2
