sources += files('account.c', 'acme.c', 'attempt.c', 'authorize.c', 'ca.c', 'claim.c', 'entry.c',
  'errand.c', 'folder.c', 'follower.c', 'jws.c', 'lease.c', 'ledger.c', 'libjose.c', 'order.c',
  'plan.c', 'schedule.c', 'status.c', 'times.c', 'x509.c')
