"""The three problems of the gallery, over backend × method × n."""

import hodlr
from hodlr._reproduce.references import GALLERY

BACKENDS = ["dense", "banded", "hodlr"]
METHODS = ["sign", "quadrature", "cg", "divide-and-conquer", "direct"]


class _Equation:
    param_names = ["backend", "method", "n"]
    number = 1
    repeat = (1, 5, 3.0)
    rounds = 1
    warmup_time = 0
    timeout = 300

    name: str
    #: The largest size that is worth running, for a backend, a method or both.
    limits: dict[str, int]

    def setup(self, backend, method, n):
        applies = method != "divide-and-conquer" or backend == "hodlr"
        choices = backend, method, f"{backend} {method}"
        if not applies or any(n > self.limits.get(choice, n) for choice in choices):
            raise NotImplementedError("asv skips this combination")
        self.problem = GALLERY[self.name].problem(n)
        self.solution = None

    def solve(self, backend, method):
        return hodlr.solve_lyapunov(self.problem.a, self.problem.c, backend=backend, method=method)

    def solved(self, backend, method):
        if self.solution is None:
            self.solution = self.solve(backend, method)
        return self.solution

    def time_solve(self, backend, method, n):
        self.solution = self.solve(backend, method)

    def peakmem_solve(self, backend, method, n):
        self.solved(backend, method)

    def track_solution_bytes(self, backend, method, n):
        return self.solved(backend, method).nbytes

    track_solution_bytes.unit = "bytes"

    def track_rank(self, backend, method, n):
        """The largest off-diagonal rank that the format allows: for a band, its width."""
        x = self.solved(backend, method)
        if backend == "hodlr":
            return x.rank
        return min(n // 2, max(getattr(x, "bandwidth", [n])))

    track_rank.unit = "off-diagonal rank"

    def track_forward_error(self, backend, method, n):
        return GALLERY[self.name].reference(n).error(self.solved(backend, method))

    track_forward_error.unit = "relative error"


class Heat(_Equation):
    name = "heat"
    params = [BACKENDS, METHODS, [48, 192, 768, 6144]]
    limits = {
        "dense": 768,
        "direct": 768,
        "quadrature": 768,
        "dense quadrature": 192,
        "dense cg": 192,
        "hodlr cg": 192,
    }


class Laplace(_Equation):
    name = "laplace"
    params = [BACKENDS, METHODS, [32, 192, 1024, 8192]]
    # The solution is not banded, and CG takes a number of steps proportional to n.
    limits = {"dense": 1024, "direct": 1024, "banded": 192, "cg": 192, "quadrature": 192}


class IntegroDifferential(Laplace):
    """Sherman–Morrison–Woodbury, with `method` for the inner solve."""

    name = "integro-differential"

    def solve(self, backend, method):
        p = self.problem
        return hodlr.solve_generalized_lyapunov(
            p.a, p.c, p.terms, backend=backend, method="smw", inner=method
        )
