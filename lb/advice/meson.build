sources += files('names.c', 'observation.c', 'sampler.c')
