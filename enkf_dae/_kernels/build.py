"""The build step of the extension. It is optional: if it fails, the package installs without it."""

import numpy as np
from setuptools.command.build_ext import build_ext


class BuildKernels(build_ext):
    def run(self) -> None:
        """setuptools forgives only the errors of a compiler that it has found."""
        try:
            super().run()
        except Exception as error:
            self.warn(f"The compiled kernels are left out: {error}")

    def build_extensions(self) -> None:
        for extension in self.extensions:
            extension.include_dirs.append(np.get_include())
            if self.compiler.compiler_type == "unix":
                extension.extra_compile_args.append("-O3")
        super().build_extensions()
