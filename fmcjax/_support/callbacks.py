"""A refusal in place of JAX's errors about `pure_callback`."""

import contextlib
from collections.abc import Iterator

# A callback has no derivative, may not take batches, and may run on a thread where float64 is switched off.
_SYMPTOMS = ("Pure callbacks do not support", "pure_callback", "result_shape_dtypes", "Incorrect output dtype")


@contextlib.contextmanager
def refusing_callbacks() -> Iterator[None]:
    """Some callbacks work in some solvers, so each is tried first."""
    try:
        yield
    except Exception as error:
        if isinstance(error, CallbackRefused) or not any(symptom in str(error) for symptom in _SYMPTOMS):
            raise
        raise CallbackRefused(
            "The model calls jax.pure_callback, which cannot work here: its functions are differentiated, and "
            "evaluated in batches in both float32 and float64. Write it with jax.numpy, or tabulate it once and read "
            "the table with jnp.interp."
        ) from error


class CallbackRefused(ValueError):
    """Raised by `refusing_callbacks`."""
