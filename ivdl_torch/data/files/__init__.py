"""Reading tables from files, as people save them."""

from ivdl_torch.data.files.reading import read_pieces, read_table  # noqa: F401

__all__ = ["read_table"]
