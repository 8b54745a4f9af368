"""A site file's [line.validation] table."""

from linewalker.tables import Table


class ValidationSettings(Table):
    pass
