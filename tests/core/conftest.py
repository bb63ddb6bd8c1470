import jax
import pytest


@pytest.fixture(autouse=True)
def strict_and_quick_to_compile():
    """Refuses silent broadcasting, and skips optimisations that these short runs never repay."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    with jax.numpy_rank_promotion("raise"):
        yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def optimised(strict_and_quick_to_compile):
    """The compiler as users have it, for long runs."""
    jax.config.update("jax_disable_most_optimizations", False)
