sources += files('census.c', 'fleet_use.c', 'health.c', 'hot_keys.c', 'load.c', 'member_index.c',
  'pool.c', 'queue.c', 'recent.c', 'recent_keys.c', 'served.c', 'sessions.c', 'upstream.c')
