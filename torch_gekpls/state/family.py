"""How a fit's hyperparameters become a process."""

from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import pad

from ..kernels.profiles import Profile
from ..kernels.terms import Term
from ..kernels.trends import Trend
from ..solvers.process import ON_SLOPES, RELATIVE, Process
from .parameters import Parameters


@dataclass(frozen=True)
class Family:
    """The processes among which a fit chooses."""

    mixing: Tensor | None  # (B, d, h): η = mixing θ; None for a θ for each input
    profile: Profile
    trend: Trend
    learned: Tensor | None  # (B, 3): which noises are learned; None for none at all
    value_terms: tuple[Term, ...] = ()  # fixed beside the process variance
    slope_nugget: Tensor | None = None  # (B,): a noise on every derivative that is never learned

    def process(self, logs: Parameters) -> Process:
        theta = logs.theta.exp()
        eta = theta if self.mixing is None else (self.mixing * theta[:, None]).sum(-1)
        noise = None if self.learned is None else logs.noise.exp() * self.learned
        if self.slope_nugget is not None:
            least = pad(self.slope_nugget[:, None], (ON_SLOPES, RELATIVE - ON_SLOPES))
            noise = least if noise is None else noise + least
        terms = Term(self.profile, 2 * eta), *self.value_terms
        return Process(terms, self.trend, logs.variance.exp(), noise)
