"""Where the pickles of release 0.1.0 look for policies. `persistence.legacy` replaces it."""

from importlib import import_module

import_module("ivdl_torch.persistence.legacy")
