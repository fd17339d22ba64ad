from itertools import product

import numpy as np
import pytest

from hodlr._matrix.arrays import matmul

LONG = 30000


@pytest.mark.parametrize(
    "sizes", [(LONG, 1, 1), (LONG, 1, 3), (LONG, 3, 1), (1, LONG, 1), (1, LONG, 3), (3, LONG, 1)]
)
@pytest.mark.parametrize("units", [(1, 1), (1, 2 + 1j), (1 - 3j, 1), (1j, 1 + 1j)])
def test_products_with_long_vectors_are_exact_for_integers(sizes, units):
    rng = np.random.default_rng(0)
    left, right = rng.integers(-9, 9, sizes[:2]), rng.integers(-9, 9, sizes[1:])
    expected = units[0] * units[1] * (left @ right)
    layouts = np.ascontiguousarray, np.asfortranarray, lambda x: x[::-1].copy()[::-1]
    for first, second in product(layouts, layouts):
        result = matmul(first(1.0 * units[0] * left), second(1.0 * units[1] * right))
        assert np.array_equal(result, expected)
