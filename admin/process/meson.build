sources += files('adoption.c', 'certificate_watch.c', 'check.c', 'command_line.c', 'cpu_count.c',
  'daemon.c', 'loaded_config.c', 'modules.c', 'rehearsal.c', 'reload.c', 'routes.c', 'service.c')
