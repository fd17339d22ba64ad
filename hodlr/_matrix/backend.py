"""The backend interface and the registry of backend names."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from importlib.metadata import entry_points
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

from hodlr._runtime.aliases import DEFAULT_TOL

if TYPE_CHECKING:
    from hodlr._matrix.interface import StructuredMatrix

#: ``(alpha, F1, …, Fp)`` stands for ``alpha · F1 ⋯ Fp``, with at least one factor.
Term: TypeAlias = tuple[Any, ...]

ENTRY_POINT_GROUP = "hodlr.backends"


class Backend(ABC):
    """A storage format with its settings: it makes matrices and does their arithmetic.

    Implement `convert` and `combine`. Backends are immutable and must pickle.

    Attributes
    ----------
    name : str
        What ``info.backend`` reports.
    priority : int
        An operation on two formats gives the one of higher priority.
    threaded_blas : bool
        Whether the blocks are large enough for threaded BLAS. If not, solves hold
        BLAS to one thread.

    Examples
    --------
    >>> import hodlr
    >>> backend = hodlr.DenseBackend()
    >>> m = hodlr.DenseMatrix([[1.0, 2.0], [0.0, 1.0]])
    >>> backend.combine([(1, m, m), (-2, m)]).toarray()
    array([[-1.,  0.],
           [ 0., -1.]])
    """

    name: ClassVar[str]
    priority: ClassVar[int] = 5
    threaded_blas: ClassVar[bool] = False

    @abstractmethod
    def convert(self, matrix: "StructuredMatrix", tol: float = DEFAULT_TOL) -> "StructuredMatrix":
        """Return any `matrix` in this format, to relative accuracy `tol`.

        The result is `hermitian` if `matrix` is. A matrix that is already in this
        format, with these settings, comes back as it is.
        """

    @abstractmethod
    def combine(
        self, terms: Sequence[Term], tol: float = DEFAULT_TOL, *, hermitian: bool = False
    ) -> "StructuredMatrix":
        """Return the sum of the products ``alpha · F1 ⋯ Fp``, truncated once to `tol`.

        The factors have matching shapes and any format. With `hermitian` the caller
        promises a Hermitian sum, and the result is marked and stored as one.
        """

    def identity(self, size: int) -> "StructuredMatrix":
        """Return the identity matrix."""
        from hodlr._matrix.sparse import sparse_identity

        return self.convert(sparse_identity(size))

    def fused(self, operation: str) -> Any:
        """Return this format's own kernel for `operation`, or None if it has none.

        A method asks by name, and does the same work through the interface otherwise.
        """
        return None


_registry: dict[str, Backend] = {}


def _instance(backend: Any, origin: str) -> Backend:
    if isinstance(backend, type) and issubclass(backend, Backend):
        backend = backend()
    if not isinstance(backend, Backend):
        raise TypeError(f"{origin} must be a hodlr.Backend, not {type(backend).__name__}.")
    return backend


def register_backend(name: str, backend: Backend | type[Backend]) -> None:
    """Make ``backend=name`` select `backend`.

    A package can do the same with an entry point in the group ``hodlr.backends``.

    Parameters
    ----------
    name : str
        A name that is not yet taken by another backend.
    backend : Backend or type
        A configured backend, or a class that takes no arguments.

    Examples
    --------
    >>> import hodlr
    >>> hodlr.register_backend("small-leaves", hodlr.HODLRBackend(leaf_size=16))
    >>> p = hodlr.gallery.laplace(64)
    >>> hodlr.solve_lyapunov(p.a, p.c, backend="small-leaves").leaf_size
    16
    """
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, not {type(name).__name__}.")
    instance = _instance(backend, "backend")
    if name == "auto" or _registry.get(name, instance) != instance:
        raise ValueError(f"The backend name {name!r} is taken; choose another.")
    _registry[name] = instance


def backend_names() -> list[str]:
    """Return the registered names, those of entry points too."""
    plugins = entry_points(group=ENTRY_POINT_GROUP).names
    return [*_registry, *sorted(plugins - _registry.keys())]


def get_backend(backend: str | Backend) -> Backend:
    """Return the backend that a ``backend=`` argument other than ``"auto"`` selects."""
    if not isinstance(backend, str):
        return _instance(backend, "backend, unless it is a name,")
    if backend not in _registry:
        for point in entry_points(group=ENTRY_POINT_GROUP, name=backend):
            _registry[backend] = _instance(point.load(), f"The entry point {point.value}")
    if backend not in _registry:
        known = ", ".join(map(repr, ["auto", *backend_names()]))
        raise ValueError(f"Unknown backend {backend!r}; choose from {known}.")
    return _registry[backend]
