executable('placement_probe', 'placement_probe.c', dependencies: core)
executable('bench_load', 'load/main.c', 'load/client.c', 'load/exchange.c', 'load/http1.c',
  'load/http2.c', dependencies: [nghttp2, dependency('openssl')])
executable('bench_echo', 'load/echo.c')
