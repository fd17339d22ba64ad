py.install_sources('__init__.py', '_factors.py', '_matrix.py', subdir: 'hodlr/backends/dense')
