import torch_gekpls as gk
from tests.helpers import data
from torch_gekpls.models.surrogate import Surrogate


def test_the_automatic_choice_turns_to_a_solver_that_the_memory_limit_has_room_for(monkeypatch):
    monkeypatch.setattr(Surrogate, "fit", lambda model, *_, **__: model)  # only the choice counts
    assert "solver=dense" in repr(gk.fit(*data(4500)[:2], memory_limit_gb=8))
    assert "solver=dense" not in repr(gk.fit(*data(4500)[:2], memory_limit_gb=1.55))
