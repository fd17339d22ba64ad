project(
  'hodlr',
  'c', 'cpp', 'cython',
  version: '0.1.0',
  meson_version: '>=1.2',
  default_options: ['buildtype=release', 'cpp_std=c++17'],
)

py = import('python').find_installation(pure: false)

# A checked build (see docs/development.md) tests every index.
checked = get_option('checked')
cython_args = [
  '-Xlanguage_level=3',
  '-Xcdivision=True',
  '-Xwraparound=False',
  '-Xboundscheck=' + (checked ? 'True' : 'False'),
  '-Xinitializedcheck=' + (checked ? 'True' : 'False'),
]
if checked
  add_project_arguments('-DHODLR_CHECKED', '-D_GLIBCXX_ASSERTIONS', language: ['c', 'cpp'])
endif

install_subdir(
  'hodlr',
  install_dir: py.get_install_dir(),
  exclude_directories: [
    '__pycache__',
    '_cli/__pycache__',
    '_files/__pycache__',
    '_reproduce/__pycache__',
    'solvers/__pycache__',
    'testing/__pycache__',
  ],
)
subdir('backends')
