py.install_sources(
  '__init__.py',
  '_arithmetic.py',
  '_constructors.py',
  '_core.pyi',
  '_divide.py',
  '_factors.py',
  '_matrix.py',
  '_partition.py',
  '_serialize.py',
  '_spy.py',
  '_tree.py',
  subdir: 'hodlr/backends/hierarchical',
)
py.install_sources(
  '_builders/__init__.py',
  '_builders/cross.py',
  '_builders/net.py',
  '_builders/peeling.py',
  '_builders/sampling.py',
  '_builders/skeleton.py',
  '_builders/smooth.py',
  '_builders/toeplitz.py',
  subdir: 'hodlr/backends/hierarchical/_builders',
)

cpp = meson.get_compiler('cpp')
# Complex products need no recovery of infinities: the data are finite.
cpp_args = cpp.get_supported_arguments('-fcx-fortran-rules', '-Wno-psabi')

# The least demanding set comes first, as the linker keeps the first copy of an inline function.
instruction_sets = [['baseline', []]]
if host_machine.cpu_family() == 'x86_64'
  instruction_sets += [['avx2', ['-mavx2', '-mfma']], ['avx512', ['-mavx512f', '-mfma']]]
endif
vectorized = []
foreach set : instruction_sets
  vectorized += static_library(
    set[0],
    'vectorized/kernels.cpp',
    cpp_args: cpp_args + set[1] + ['-DHODLR_ISA=' + set[0]],
    dependencies: py.dependency(),
    gnu_symbol_visibility: 'hidden',
    pic: true,
  )
endforeach

py.extension_module(
  '_core',
  '_core.pyx',
  cython_args: cython_args + ['--module-name', 'hodlr.backends.hierarchical._core'],
  cpp_args: cpp_args,
  link_with: vectorized,
  dependencies: dependency('threads'),
  override_options: ['cython_language=cpp'],
  install: true,
  subdir: 'hodlr/backends/hierarchical',
)
