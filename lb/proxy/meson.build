sources += files('acceptor.c', 'account.c', 'admission.c', 'balancer.c', 'client_certificate.c',
  'client_limit.c', 'exchange.c', 'follow.c', 'gateway.c', 'half_close.c', 'handshake.c',
  'key_body.c', 'observe.c', 'outcome.c', 'published.c', 'recall.c', 'reply.c', 'request.c',
  'response.c', 'retry.c', 'route.c', 'route_edits.c', 'timeout.c', 'worker.c')
