"""Encoded rows in shuffled blocks, their folds, batches and devices. Knows nothing of pandas."""

from ivdl_torch.rows.batches import chunks, fold_chunks
from ivdl_torch.rows.blocks import Category, Regression, Rows, Values, cluster_sums
from ivdl_torch.rows.columns import Block, Chunk, Column, Columns, Kind, Targeted, read
from ivdl_torch.rows.folds import assign_folds, leave_out, training_mask
