embedded = custom_target('embedded',
  input: ['index.html', 'openapi.json',
    'assets/advice.js', 'assets/api.js', 'assets/change.js', 'assets/colours.js', 'assets/dom.js',
    'assets/events.js', 'assets/explain.js', 'assets/hot-keys.js', 'assets/lookup.js',
    'assets/main.js', 'assets/recent.js', 'assets/ring.js', 'assets/site.js', 'assets/summary.js',
    'assets/traffic.js', 'assets/upstreams.js',
    'assets/base.css', 'assets/layout.css', 'assets/panels.css', 'assets/icon.svg'],
  output: 'embedded.c',
  command: ['sh', files('embed.sh'), '@INPUT@'],
  capture: true)

sources += [files('dashboard.c', 'openapi.c'), embedded]
