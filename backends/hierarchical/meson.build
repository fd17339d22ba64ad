py.install_sources(
  '__init__.py',
  '_arithmetic.py',
  '_constructors.py',
  '_core.pyi',
  '_divide.py',
  '_factoring.py',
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

# The module is mostly bookkeeping around BLAS and the libraries below. GCC compiles it in half the
# time at -O1, and these flags treat its few loops as -O3 would.
core_options = ['cython_language=cpp']
loop_args = []
if cpp.get_id() == 'gcc'
  core_options += 'optimization=1'
  loop_args = ['-ftree-vectorize', '-fpeel-loops', '-funswitch-loops', '-fstrict-aliasing']
endif

# As a library it has the longest chain of steps, so Ninja starts it first.
core = static_library(
  'core',
  '_core.pyx',
  include_directories: band_headers,
  cython_args: cython_args + ['--module-name', 'hodlr.backends.hierarchical._core'],
  cpp_args: cpp_args + loop_args,
  dependencies: [py.dependency(), dependency('threads')],
  gnu_symbol_visibility: 'inlineshidden',
  override_options: core_options,
  pic: true,
)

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
    cpp_args: cpp_args + exact_args + set[1] + ['-DHODLR_ISA=' + set[0]],
    include_directories: band_headers,
    override_options: ['optimization=2'],
    gnu_symbol_visibility: 'hidden',
    pic: true,
  )
endforeach

packed = static_library(
  'packed',
  'kernels/packed.cpp',
  cpp_args: cpp_args,
  gnu_symbol_visibility: 'hidden',
  pic: true,
)

py.extension_module(
  '_core',
  link_whole: core,
  link_with: [packed] + vectorized,
  dependencies: dependency('threads'),
  install: true,
  subdir: 'hodlr/backends/hierarchical',
)
