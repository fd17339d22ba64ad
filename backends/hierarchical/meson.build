py.install_sources(
  '__init__.py',
  '_backend.py',
  '_constructors.py',
  '_core.pyi',
  '_cross.py',
  '_divide.py',
  '_factors.py',
  '_matrix.py',
  '_partition.py',
  '_peeling.py',
  '_sampling.py',
  '_serialize.py',
  '_spy.py',
  '_toeplitz.py',
  subdir: 'hodlr/backends/hierarchical',
)

cpp = meson.get_compiler('cpp')
py.extension_module(
  '_core',
  '_core.pyx',
  cython_args: cython_args + ['--module-name', 'hodlr.backends.hierarchical._core'],
  # Complex products need no recovery of infinities: the data are finite.
  cpp_args: cpp.get_supported_arguments('-fcx-fortran-rules', '-Wno-psabi'),
  dependencies: dependency('threads'),
  override_options: ['cython_language=cpp'],
  install: true,
  subdir: 'hodlr/backends/hierarchical',
)
