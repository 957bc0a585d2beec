sources += files('acme.c', 'certificates.c', 'exposition.c', 'marker.c', 'metrics.c', 'pools.c',
  'redis.c', 'routes.c')
