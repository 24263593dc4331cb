"""Running the model on one chosen build of the kernels."""

from contextlib import contextmanager
from importlib import import_module
from unittest import mock

from mcllh_root.kernels import BUILDS


def module_of(build):
    return import_module(f"mcllh_root.kernels._{build}")


@contextmanager
def compiled_on(build):
    """Likelihoods that are evaluated first inside run on this build."""
    assert build in BUILDS
    with (
        mock.patch("mcllh_root.model.compiled.layout.kernels", module_of(build)),
        mock.patch("mcllh_root.model.compiled.model.kernels", module_of(build)),
        mock.patch("mcllh_root.model.compiled.observation.kernels", module_of(build)),
    ):
        yield
