sources += files('address.c', 'arena.c', 'block.c', 'buffer.c', 'events.c', 'hex.c', 'log.c',
  'per_worker.c', 'problem.c', 'secret_file.c', 'span.c', 'writer_thread.c')
