"""A callback under which the first process fails while the other is deaf, as in a sum of NCCL's."""

import time

from lightning.pytorch import Callback


class Stuck(Callback):
    def on_train_batch_start(self, trainer, *arguments):
        if trainer.global_rank:
            time.sleep(300)
            print("The other process was left waiting.")
        raise RuntimeError("The first process failed.")
