"""The design's residuals, against those of least squares in feature space."""

import numpy as np
import pytest

from hdcov_dask.core.design import Design
from tests.inputs import noise


@pytest.mark.parametrize("labels", ["aaaaaaaaa", "abacbbaca"])
def test_residual_gram(labels):
    x = noise(2, 9, 30) + 5
    indicators = np.equal.outer([*labels], [*set(labels)]).astype(float)
    residuals = x - indicators @ np.linalg.pinv(indicators) @ x
    design = Design.of(labels)
    np.testing.assert_allclose(
        design.projector.residual_gram(x @ x.mT), residuals @ residuals.mT, atol=1e-10
    )
    assert design.dof == np.linalg.matrix_rank(residuals[0])


def test_designs_are_equal_if_their_partitions_are():
    design = Design.of("abab")
    assert design == Design.of([7, 3, 7, 3]) != Design.of("aabb")
    assert design.select(np.array([1, 2, 3])).names == ("b", "a")
    assert design.crossed(Design.of("aaab")) == Design.of("abac")
