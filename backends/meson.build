# Installed inside the package: a top-level `backends` is another project's name.
py.install_sources('__init__.py', subdir: 'hodlr/backends')

subdir('compiled')
# The longest chain of compilations comes first.
subdir('hierarchical')
subdir('banded')
subdir('dense')
