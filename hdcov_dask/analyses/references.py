"""The publications that the methods paragraph of a report can cite."""

SOURCES = {
    "Chen and Qin 2010": "Chen, S. X. and Qin, Y.-L. (2010). A two-sample test for "
    "high-dimensional data with applications to gene-set testing. The Annals of Statistics 38, "
    "808-835.",
    "Chen et al. 2010": "Chen, S. X., Zhang, L.-X. and Zhong, P.-S. (2010). Tests for "
    "high-dimensional covariance matrices. Journal of the American Statistical Association 105, "
    "810-819.",
    "Aoshima and Yata 2018": "Aoshima, M. and Yata, K. (2018). Two-sample tests for "
    "high-dimension, strongly spiked eigenvalue models. Statistica Sinica 28, 43-62.",
    "Fisher 2012": "Fisher, T. J. (2012). On testing for an identity covariance matrix when the "
    "dimensionality equals or exceeds the sample size. Journal of Statistical Planning and "
    "Inference 142, 312-326.",
    "Holm 1979": "Holm, S. (1979). A simple sequentially rejective multiple test procedure. "
    "Scandinavian Journal of Statistics 6, 65-70.",
    "Ishii et al.": "Ishii, A., Yata, K. and Aoshima, M. Tests for high-dimensional covariance "
    "structures under the non-strongly spiked eigenvalue model.",
    "Ledoit and Wolf 2002": "Ledoit, O. and Wolf, M. (2002). Some hypothesis tests for the "
    "covariance matrix when the dimension is large compared to the sample size. The Annals of "
    "Statistics 30, 1081-1102.",
    "Li and Chen 2012": "Li, J. and Chen, S. X. (2012). Two sample tests for high-dimensional "
    "covariance matrices. The Annals of Statistics 40, 908-940.",
    "Qian et al. 2020": "Qian, M., Tao, L., Li, E. and Tian, M. (2020). Hypothesis testing for the "
    "identity of high-dimensional covariance matrices.",
    "Srivastava 2005": "Srivastava, M. S. (2005). Some tests concerning the covariance matrix in "
    "high dimensional data. Journal of the Japan Statistical Society 35, 251-272.",
    "Westfall and Young 1993": "Westfall, P. H. and Young, S. S. (1993). Resampling-Based Multiple "
    "Testing: Examples and Methods for p-Value Adjustment. Wiley, New York.",
    "Yata and Aoshima 2012": "Yata, K. and Aoshima, M. (2012). Effective PCA for high-dimension, "
    "low-sample-size data with noise reduction via geometric representations. Journal of "
    "Multivariate Analysis 105, 193-215.",
    "Yata et al. 2018": "Yata, K., Aoshima, M. and Nakayama, Y. (2018). A test of sphericity for "
    "high-dimensional data and its application for detection of divergently spiked noise. "
    "Sequential Analysis 37, 397-411.",
}


def cited_in(text: str) -> list[str]:
    """Return the references that a text cites, in the order of the alphabet."""
    return sorted(source for citation, source in SOURCES.items() if citation in text)
