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
  '_sweeps.pyi',
  '_team.py',
  '_tiles.pyi',
  subdir: 'hodlr/backends/banded',
)

foreach name : ['_kernels', '_sweeps', '_tiles']
  py.extension_module(
    name,
    name + '.pyx',
    cython_args: cython_args,
    include_directories: include_directories('.'),
    install: true,
    subdir: 'hodlr/backends/banded',
  )
endforeach
