sources += files('acme_fields.c', 'address_syntax.c', 'advice_codes.c', 'builder.c', 'defaults.c',
  'domain_flags.c', 'environment.c', 'fields.c', 'health_fields.c', 'key_syntax.c', 'load.c',
  'normalise.c', 'pool_fields.c', 'pool_settings.c', 'problems.c', 'process_settings.c',
  'redis_fields.c', 'review_addresses.c', 'review_hidden.c', 'review_pool.c', 'review_redirects.c',
  'review_route.c', 'review_templates.c', 'route_edits.c', 'route_fields.c', 'route_pages.c',
  'route_rate_limit.c', 'route_rules.c', 'route_settings.c', 'routed_pools.c', 'rules.c',
  'scalar.c', 'schema.c', 'settings.c', 'slips.c', 'syntax.c', 'text.c', 'tls_fields.c', 'token.c',
  'variables.c', 'vnodes.c', 'warnings.c')
