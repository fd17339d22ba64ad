shared_headers = [include_directories('.'), band_headers]

cpp = meson.get_compiler('cpp')
# Complex products need no recovery of infinities: the data are finite.
cpp_args = cpp.get_supported_arguments('-fcx-fortran-rules', '-Wno-psabi')

# A module is mostly bookkeeping around BLAS and the libraries below. GCC compiles it in half the
# time at -O1, and these flags treat its few loops as -O3 would.
core_options = ['cython_language=cpp']
loop_args = []
if cpp.get_id() == 'gcc'
  core_options += 'optimization=1'
  loop_args = ['-ftree-vectorize', '-fpeel-loops', '-funswitch-loops', '-fstrict-aliasing']
endif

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
