band_headers = include_directories('.')
# Error-free transformations need each operation rounded as it is written.
exact_args = meson.get_compiler('cpp').get_supported_arguments('-ffp-contract=off', '-fno-fast-math')

py.extension_module(
  'core',
  'core.pyx',
  cython_args: cython_args + ['--module-name', 'hodlr._elimination.core'],
  cpp_args: exact_args + ['-DHODLR_ISA=scalar'],
  override_options: ['cython_language=cpp', 'optimization=2'],
  install: true,
  subdir: 'hodlr/_elimination',
)
