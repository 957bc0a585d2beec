project('ringlb', 'c',
  version: '0.2.0',
  license: 'MIT',
  meson_version: '>= 0.63',
  default_options: ['c_std=c11', 'warning_level=3', 'buildtype=release', 'b_ndebug=false'])

cc = meson.get_compiler('c')
fs = import('fs')
add_project_arguments('-D_GNU_SOURCE', '-DRINGLB_VERSION="@0@"'.format(meson.project_version()),
  cc.get_supported_arguments('-Wshadow', '-Wvla', '-Wformat=2', '-Wno-format-nonliteral',
    '-Wstrict-prototypes', '-fno-plt', '-fstack-protector-strong'),
  language: 'c')

# A package build brings its own level. The checks need optimisation, and hide calls from sanitizers.
if (get_option('optimization') not in ['plain', '0'] and get_option('b_sanitize') == 'none'
    and not ' '.join(get_option('c_args')).contains('_FORTIFY_SOURCE'))
  add_project_arguments('-U_FORTIFY_SOURCE', '-D_FORTIFY_SOURCE=3', language: 'c')
endif
add_project_link_arguments(cc.get_supported_link_arguments('-Wl,-z,relro', '-Wl,-z,now'),
  language: 'c')

# The oldest versions that the tests run with, which are Debian 12's.
microhttpd = dependency('libmicrohttpd', version: '>= 0.9.75')
nghttp2 = dependency('libnghttp2', version: '>= 1.52')
if not cc.has_function('nghttp2_option_set_max_continuations', dependencies: nghttp2)
  error('nghttp2 must be 1.61 or later, or have its limit on CONTINUATION frames backported')
endif
libraries = [
  microhttpd,
  nghttp2,
  dependency('gnutls', version: '>= 3.7'),
  dependency('libmurmurhash', version: '>= 1.5'),
  dependency('libcurl', version: '>= 7.88'),
  dependency('jansson', version: '>= 2.14'),
  dependency('libuv', version: '>= 1.44'),
  dependency('openssl', version: '>= 3.0'),
  dependency('libcares', version: '>= 1.18'),
  dependency('zlib', version: '>= 1.2'),
  dependency('libpcre2-8', version: '>= 10.42'),
  dependency('jose', version: '>= 11').partial_dependency(compile_args: true), # loaded on demand
  dependency('dl'),
  dependency('hiredis', version: '>= 0.14'),
  dependency('threads'),
  cc.find_library('m'),
]

sources = []
# The folders, lowest first. Each includes only from those before it.
subdir('lb/base')
subdir('lb/http')
subdir('lb/template')
subdir('lb/placement')
subdir('lb/tls')
subdir('lb/net')
subdir('lb/channel')
subdir('lb/http1')
subdir('lb/http2')
subdir('lb/settings')
subdir('lb/forwarded')
subdir('lb/routing')
subdir('lb/pin')
subdir('lb/pool')
subdir('lb/sticky')
subdir('lb/snapshot')
subdir('lb/advice')
subdir('lb/redis')
subdir('lb/upgrade')
subdir('lb/log')
subdir('lb/proxy')
subdir('admin/base')
subdir('admin/fetch')
subdir('admin/config')
subdir('admin/store')
subdir('admin/etcd')
subdir('admin/map')
subdir('admin/control')
subdir('admin/acme')
subdir('admin/discovery')
subdir('admin/health')
subdir('admin/balance')
subdir('admin/upgrade')
subdir('admin/api')
subdir('admin/handlers')
subdir('admin/fleet')
subdir('admin/advice')
subdir('admin/metrics')
subdir('admin/dashboard')
subdir('admin/process')
subdir('admin/ctl')

core = declare_dependency(
  link_with: static_library('ringlb', sources, dependencies: libraries),
  include_directories: include_directories('.'),
  dependencies: libraries)

ringlb = executable('ringlb', 'main.c', dependencies: core, install: true)

subdir('examples')
subdir('packaging')
subdir('tests')
