"""A site file's [log] table."""

from linewalker.tables import Table


class LogSettings(Table):
    pass
