sources += files('admin_client.c', 'certificates.c', 'change.c', 'cookie_jar.c', 'ctl.c',
  'doctor.c', 'drain.c', 'explain.c', 'health.c', 'options.c', 'show.c', 'table.c', 'terminal.c',
  'whole.c')
