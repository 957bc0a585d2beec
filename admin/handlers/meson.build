sources += files('balance.c', 'certificates.c', 'explain.c', 'foresight.c', 'hot_keys.c',
  'imagined.c', 'lookup.c', 'points.c', 'pools.c', 'rebalance.c', 'recent.c', 'ring.c', 'routing.c',
  'upstreams.c', 'views.c')
