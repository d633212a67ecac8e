"""Takes a batch of trials and outputs apart into single problems, and joins their models."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from ...kernels.network import Network
from ...state.state import State
from ...support.trials import stacked
from .validation import Validated


def each_alone(fit_one: Callable[[State], Validated], batch: State) -> Validated:
    """So each trial and output gets what it would get by itself."""
    if batch.size.trials == 1:
        return fit_one(batch)
    models = []
    for number in range(batch.size.trials):
        model = fit_one(batch.of_fit(number))
        models.append(replace(model, state=model.state.with_solver(None)))  # to save memory

    networks = Network.of_one_size([model.state.fit.network for model in models])
    fits = [replace(x.state.fit, network=own) for x, own in zip(models, networks, strict=True)]
    gradients = stacked([model.state.runs.dy for model in models])  # some may have been wild
    return Validated(
        batch.with_runs(replace(batch.runs, dy=gradients)).with_fit(stacked(fits)),
        stacked([model.held_out for model in models]),
        stacked([model.tuned_share for model in models]),
        story=tuple(_stories(batch, models)),
    )


def _stories(batch: State, models: list[Validated]) -> Iterator[str]:
    for number, model in enumerate(models):
        yield f"== The choices{batch.runs.layout.which(number)} =="
        yield from model.story
