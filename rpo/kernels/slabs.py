"""SHIM."""

from typing import Any

from rpo.kernels.nonlinear_operator import NonlinearOperator


class SlabTerm(NonlinearOperator):
    def __init__(self, _: Any, problem: Any, shape: Any, comm: Any, degree: Any = None) -> None:
        super().__init__(problem, shape, 1, degree, comm=comm)

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "struct" or "struct" not in vars(self):
            super().__setattr__(name, value)

    def run(self, job: int, states: Any) -> Any:
        return self._evaluate(job, states)
