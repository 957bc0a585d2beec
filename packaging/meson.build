data = get_option('datadir')

install_man('ringlb.1')
install_data('ringlb.bash', rename: 'ringlb', install_dir: data / 'bash-completion/completions')
install_data('ringlb.sysusers', rename: 'ringlb.conf', install_dir: 'lib/sysusers.d')

# The example stays out of /etc, where installing again would overwrite someone's edits.
install_data('ringlb.json', '../docs/config.schema.json', install_dir: data / 'ringlb')
install_data('grafana.json', install_dir: data / 'ringlb')

configure_file(
  input: 'ringlb.service.in',
  output: 'ringlb.service',
  configuration: {'bindir': get_option('prefix') / get_option('bindir')},
  install_dir: 'lib/systemd/system')
