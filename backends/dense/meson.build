py.install_sources(
  '__init__.py', '_core.pyi', '_factors.py', '_matrix.py', subdir: 'hodlr/backends/dense',
)

py.extension_module(
  '_core',
  '_core.pyx',
  include_directories: shared_headers,
  cython_args: cython_args + ['--module-name', 'hodlr.backends.dense._core'],
  cpp_args: cpp_args + loop_args,
  link_with: vectorized,
  dependencies: dependency('threads'),
  override_options: core_options,
  install: true,
  subdir: 'hodlr/backends/dense',
)
