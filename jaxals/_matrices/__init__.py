"""The only layer that tells dense from sparse."""

from jaxals._matrices.base import Matrix
from jaxals._matrices.convert import as_matrix, as_system_data, common_dtype, is_sparse
from jaxals._matrices.dense import Dense
from jaxals._matrices.positive import Positive, as_positive, check_positive, covariance
