"""Reading tables from files, as people save them."""

from ivdl_torch.data.files.reading import column_names, read_pieces, read_table  # noqa: F401
from ivdl_torch.data.files.value_labels import as_read  # noqa: F401

__all__ = ["read_table"]
