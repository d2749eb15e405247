"""The study's design, resolved once into objects. No other room asks which kind they are."""

from ivdl_torch.design.resolved import Design, resolve  # noqa: F401
