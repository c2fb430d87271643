"""What the covariance tests share: the samples' scatter about their group means."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdcov_dask.core.design import Design
from hdcov_dask.core.types import Floats
from hdcov_dask.maths import ecdm
from hdcov_dask.maths.gram import u_centre
from hdcov_dask.maths.trace_powers import trace_power


@dataclass(frozen=True, eq=False)
class Scatter:
    """A Gram matrix with its groups. Each costly function of it is computed once, when needed.

    Leading axes of `gram` are a batch, which is how simulations use it. S is the pooled sample
    covariance. The residuals are found anew each time, so that no second N x N matrix is kept.
    """

    gram: Floats
    design: Design
    n_features: int

    @property
    def effective_size(self) -> int:
        """m = N - g + 1, which takes the place of N in the ECDM and Chen-Zhang-Zhong statistics."""
        return self.dof + 1

    @property
    def dof(self) -> int:
        """n = N - g, the degrees of freedom of S."""
        return self.design.dof

    @cached_property
    def trace(self) -> Floats:
        """tr(S)."""
        return np.asarray(np.linalg.trace(self.design.residual_gram(self.gram)) / self.dof)

    @cached_property
    def eigenvalues(self) -> Floats:
        """The n largest eigenvalues of S, in ascending order, with zeros if p < n."""
        return np.linalg.eigvalsh(self.design.residual_gram(self.gram))[..., -self.dof :] / self.dof

    @cached_property
    def pair_means(self) -> ecdm.PairMeans:
        """The ECDM averages."""
        return ecdm.pair_means(self.gram, self.design)

    @cached_property
    def u_statistic(self) -> Floats:
        """A_n of Chen, Zhang and Zhong (2010), unbiased for tr(Sigma^2).

        Groups pool their own A_n with tr(S_g S_h) across groups, by degrees of freedom.
        """
        products = self.design.residual_gram(self.gram)
        for own in self.design.members:
            block = (..., own[:, None], own)
            products[block] = u_centre(products[block])
        count = self.dof**2 - (self.design.sizes + 1).sum()
        return np.asarray(np.vecdot(products, products).sum(axis=-1) / count)

    def trace_power(self, k: int) -> Floats:
        """Estimate tr(Sigma^k), without bias under normality."""
        return trace_power(self.eigenvalues, k)
