py.install_sources(
  '__init__.py',
  '_accumulator.py',
  '_band.py',
  '_cg.py',
  '_combination.py',
  '_conversion.py',
  '_inverse.py',
  '_kernels.pyi',
  '_matrix.py',
  '_products.py',
  '_team.py',
  subdir: 'hodlr/backends/banded',
)

loops = static_library('loops', '_loops.c', gnu_symbol_visibility: 'hidden', pic: true)

py.extension_module(
  '_kernels',
  '_kernels.pyx',
  cython_args: cython_args + ['--module-name', 'hodlr.backends.banded._kernels'],
  include_directories: include_directories('.'),
  link_with: loops,
  override_options: ['optimization=1'],
  install: true,
  subdir: 'hodlr/backends/banded',
)
