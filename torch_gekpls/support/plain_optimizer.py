"""What the package's own torch optimizers share."""

from typing import Any

import torch


class PlainOptimizer(torch.optim.Optimizer):
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        # The inherited method imports torch's compiler, which takes longer than most fits.
        self.param_groups.append(param_group)
