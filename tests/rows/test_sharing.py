import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from ivdl_torch.learners.boosting import boost
from ivdl_torch.rows import Category, Rows
from ivdl_torch.rows.jobs import share_out
from ivdl_torch.stages.compliance import ENOUGH_ROWS, enough_of


def test_threads_give_the_results_in_order_and_leave_the_warnings_alone(monkeypatch, recwarn):
    features = np.random.default_rng(0).normal(size=(300, 30))

    def job(column):
        return boost(features, features[:, column], np.ones(300)).predict(features).tolist()

    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    filters = list(warnings.filters)
    assert share_out([partial(job, column) for column in range(8)], 1) == [*map(job, range(8))]
    assert (warnings.filters, recwarn.list) == (filters, [])


def test_a_first_estimate_takes_every_row_where_there_are_levels_or_a_weak_instrument():
    count = 2 * ENOUGH_ROWS
    rows = Rows([{"position": torch.arange(count)}], count, 5, torch.zeros(1, 1), np.zeros((1, 1)))
    assert len(enough_of(rows, strength=1e6).column("position")) == ENOUGH_ROWS
    assert enough_of(rows, strength=1e3).count == count
    assert enough_of(replace(rows, categories=(Category(0, 0, 99),)), strength=1e6).count == count
