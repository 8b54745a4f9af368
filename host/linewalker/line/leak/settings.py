"""A site file's [line.leak] table."""

from linewalker.tables import Table


class LeakSettings(Table):
    pass
