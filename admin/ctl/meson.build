sources += files('admin_client.c', 'certificates.c', 'change.c', 'cookie_jar.c', 'ctl.c',
  'doctor.c', 'drain.c', 'enable.c', 'explain.c', 'health.c', 'options.c', 'recent.c', 'show.c',
  'summary.c', 'table.c', 'terminal.c', 'upstreams.c', 'whole.c')
