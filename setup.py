"""The optional C kernels, as plain libraries for ctypes. All else is in pyproject.toml."""

from glob import glob

from setuptools import Extension, setup

FLAGS = "-O3 -fopenmp-simd -ffp-contract=fast -fno-math-errno -fno-trapping-math -fno-wrapv -g0"
# Where these are refused, as on ARM, nothing is built, and torch does the work.
INSTRUCTIONS = {
    "avx2": "-mavx2 -mfma",
    "avx512": "-mavx512f -mavx512bw -mavx512dq -mavx512vl -mfma -mprefer-vector-width=512",
}

setup(
    ext_modules=[
        Extension(
            f"torch_specrank.kernels._{name}",
            sorted(glob("torch_specrank/kernels/*.c")),
            depends=glob("torch_specrank/kernels/*.h"),
            extra_compile_args=f"{FLAGS} {flags}".split(),
            py_limited_api=True,
            optional=True,
        )
        for name, flags in INSTRUCTIONS.items()
    ]
)
