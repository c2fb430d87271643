"""What the covariance tests share: the samples' scatter about their groups and covariates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdcov_dask.core.design import Design
from hdcov_dask.core.projector import Projector
from hdcov_dask.core.types import Floats
from hdcov_dask.maths import ecdm
from hdcov_dask.maths.gram import u_centre
from hdcov_dask.maths.trace_powers import trace_power


@dataclass(frozen=True, eq=False)
class Scatter:
    """A Gram matrix with its design. Each costly function of it is computed once, when needed.

    Leading axes of `gram` are a batch, which is how simulations use it. S is the pooled sample
    covariance. The residuals are found anew each time, so that no second N x N matrix is kept.
    """

    gram: Floats
    design: Design
    n_features: int

    @property
    def projector(self) -> Projector:
        return self.design.projector

    @property
    def effective_size(self) -> int:
        """m = n + 1, which takes the place of N in the ECDM and Chen-Zhang-Zhong statistics."""
        return self.dof + 1

    @property
    def dof(self) -> int:
        """n, the degrees of freedom of S: N - g, less the rank of any covariates."""
        return self.design.dof

    @cached_property
    def squares(self) -> Floats:
        """Each residual's squared length."""
        return self.projector.residual_gram(self.gram).diagonal(axis1=-2, axis2=-1).copy()

    @property
    def trace(self) -> Floats:
        """tr(S)."""
        return np.asarray(self.squares.sum(axis=-1) / self.dof)

    @property
    def levels(self) -> Floats:
        """Each residual's squared length, over what it would be if all were equally noisy."""
        return self.projector.over_shares(self.squares / self.trace[..., None], 1.0)

    @cached_property
    def eigenvalues(self) -> Floats:
        """The n largest eigenvalues of S, in ascending order, with zeros if p < n."""
        return (
            np.linalg.eigvalsh(self.projector.residual_gram(self.gram))[..., -self.dof :] / self.dof
        )

    @cached_property
    def pair_means(self) -> ecdm.PairMeans:
        """The ECDM averages."""
        return ecdm.pair_means(self.gram, self.design)

    @cached_property
    def u_statistic(self) -> Floats:
        """A, the U-statistic for tr(Sigma^2): for one group, A_n of Chen, Zhang and Zhong."""
        return _squared_norm(u_centre(self.gram, self.projector)) / (2 * self.projector.u_dof)

    @cached_property
    def squared_trace(self) -> Floats:
        """The U-statistic for tr(Sigma)^2, which like A is unbiased under any distribution.

        The products of distinct eigenvalues of S estimate tr(Sigma)^2 - tr(Sigma^2). A sample's
        product with itself cancels in them, and with it the kurtosis.
        """
        n, square = self.dof, _squared_norm(self.projector.residual_gram(self.gram))
        return np.asarray(self.u_statistic + ((n * self.trace) ** 2 - square) / (n * (n - 1)))

    def trace_power(self, k: int) -> Floats:
        """Estimate tr(Sigma^k), without bias under normality."""
        return trace_power(self.eigenvalues, k)


def _squared_norm(matrix: Floats) -> Floats:
    return np.asarray(np.vecdot(matrix, matrix).sum(axis=-1))
