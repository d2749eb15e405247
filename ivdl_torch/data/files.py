from ivdl_torch.files.reading import read_table

__all__ = ["read_table"]
