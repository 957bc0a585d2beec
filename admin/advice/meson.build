sources += files('advisor.c', 'board.c', 'evidence.c', 'findings.c', 'pool_watch.c',
  'process_rules.c', 'rules.c', 'session_rules.c')
